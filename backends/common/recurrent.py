"""What every backend's recurrent kernel shares. A backend supplies a `Product` and the cells.

runtime_c/ops/capsc_recurrent.h states what those routines must do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.emit.c_source import Field, words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QRecurrent
from capsc.ir.ops.recurrent import GATES
from capsc.ir.plan import Layer

GROUP = 4
"""The rows of weights that a product takes at a time."""
VECTOR = 8
"""A product may read the hidden state up to a multiple of so many values."""
TABLE_FIELDS = ("gate_table", "candidate_table", "cell_table")
"""The first words of a `capsc_recurrent`. `reset_bias` is the next."""
PRODUCT_ARGUMENTS = (
    "the int32 sums",
    "the int16 hidden state",
    "the weights",
    "the number of groups of 4 rows",
)

_STEP_CYCLES = 70
"""The walk's own work for a step: two calls through pointers, and their arguments."""
_PORTABLE_CELL_CYCLES = {"LSTM": 170, "GRU": 95, "RNN": 28}
"""For one unit: about 22 for each table and its sum, and the rest to combine them."""


@dataclass(frozen=True)
class Product:
    """A target's `capsc_recurrent_product_fn` for one layer."""

    pack: Callable[[Array, Array], Array]
    """From one group's [4, units] weights and 4 multipliers to the words that it reads."""
    routine: Callable[[EmitContext], str]
    """Adds it to the build, and returns its symbol."""
    group_cycles: float

    def group_bytes(self, op: QRecurrent) -> int:
        return self.pack(np.zeros((GROUP, op.units), np.int8), np.zeros(GROUP, np.int16)).nbytes


@dataclass(frozen=True)
class Cells:
    """A target's `capsc_recurrent_cell_fn` for one layer."""

    routine: Callable[[EmitContext, str], str]
    """Adds that for "lstm", "gru", "rnn" or "reset" to the build, and returns its symbol."""
    unit_cycles: float


def portable_cells(op: QRecurrent) -> Cells:
    def routine(ctx: EmitContext, role: str) -> str:
        ctx.use("recurrent_cells")
        return f"capsc_recurrent_{role}"

    return Cells(routine, _PORTABLE_CELL_CYCLES[op.cell])


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def stride_of(op: QRecurrent) -> int:
    """The rows that each gate has once they are padded to whole groups."""
    return round_up(op.units, GROUP)


def group_count(op: QRecurrent) -> int:
    return GATES[op.cell] * stride_of(op) // GROUP


def padded_columns(weights: Array, multiple: int) -> Array:
    return np.pad(weights, [(0, 0), (0, -weights.shape[1] % multiple)])


def scratch_layout(op: QRecurrent) -> tuple[dict[str, int], int]:
    """The offset of each array in the scratch, and its whole size."""
    vector = 2 * round_up(op.units, VECTOR)
    sums = vector * (2 if op.resets_first else 1)
    return {"hidden": 0, "gated": vector, "sums": sums}, sums + 4 * GROUP * group_count(op)


def pixel_count(layer: Layer) -> int:
    """The steps of all the items of the batch."""
    return math.prod(layer.input_shapes[0][:3])


def recurrent_kernel(layer: Layer, op: QRecurrent, product: Product, cells: Cells) -> Variants:
    offsets, size = scratch_layout(op)

    def emit(ctx: EmitContext) -> str:
        scratch = {name: ctx.scratch.offset + offset for name, offset in offsets.items()}
        return ctx.call("recurrent", recurrent_fields(ctx, op, product, cells) | scratch)

    step = _STEP_CYCLES + group_count(op) * product.group_cycles + op.units * cells.unit_cycles
    return [Variant(scratch_bytes=size, cycles=round(pixel_count(layer) * step), emit=emit)]


def cell_fields(ctx: EmitContext, op: QRecurrent) -> dict[str, Field]:
    """The fields of a `capsc_recurrent` that a cell reads."""
    fields: dict[str, Field] = {
        name: ctx.array(name, _segments(getattr(op, name))) for name in TABLE_FIELDS
    }
    fields |= {
        "reset_bias": ctx.array("reset_bias", op.reset_bias),
        "peepholes": ctx.array("peepholes", op.peepholes),
        "stride": stride_of(op),
        "hidden_bytes": op.bits // 8,
    }
    names = ["units", "input_shift", "gate_shift", "candidate_shift"]
    if op.cell == "LSTM":
        names += ["cell_shift", "update_shift", "cell_limit", "coupled", "peephole_shift"]
        names += ["hidden_multiplier", "hidden_offset", "hidden_shift", "zero_point"]
    return fields | {name: getattr(op, name) for name in names}


def recurrent_fields(
    ctx: EmitContext, op: QRecurrent, product: Product, cells: Cells
) -> dict[str, Field]:
    """The fields of a `capsc_recurrent`, but for the offsets of its scratch."""
    layer, groups = ctx.layer, _packed_groups(op, product)
    fields = cell_fields(ctx, op) | {
        "weights": ctx.array("weights", np.concatenate(groups)),
        "product": product.routine(ctx),
        "cell": cells.routine(ctx, op.cell.lower()),
        "reset": cells.routine(ctx, "reset") if op.resets_first else None,
        "input": ctx.buffer(layer.inputs[0]),
        "output": ctx.buffer(layer.output),
        **_states(ctx, op),
        "steps": ctx.layer.input_shapes[0][2] // op.batch,
        "batch": op.batch,
        "group_words": len(groups[0]),
        "gates": GATES[op.cell],
    }
    if op.kept_bytes:
        fields["kept"] = ctx.plan.accumulators[layer].offset
        fields["kept_groups"] = min(op.kept_bytes // groups[0].nbytes, len(groups))
    return fields


def _states(ctx: EmitContext, op: QRecurrent) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    inputs = iter(ctx.layer.inputs[1:])
    states = zip(("hidden", "cell"), op.initial_states, ctx.layer.outputs[1:], strict=False)
    for name, constant, last in states:
        fields[f"last_{name}"] = ctx.offset(last)
        if constant is None:
            fields[f"initial_{name}"] = {"is_input": 1, "offset": ctx.offset(next(inputs))}
        elif constant.any():
            fields[f"initial_{name}"] = {"constants": ctx.array(f"initial_{name}", constant)}
    return fields


def _packed_groups(op: QRecurrent, product: Product) -> list[Array]:
    padding = [(0, 0), (0, stride_of(op) - op.units)]
    weights = np.pad(op.weights.reshape(-1, op.units, op.units), [*padding, (0, 0)])
    multipliers = np.pad(op.multiplier.reshape(-1, op.units), padding).reshape(-1, GROUP)
    groups = zip(weights.reshape(-1, GROUP, op.units), multipliers, strict=True)
    return [product.pack(*group) for group in groups]


def _segments(table: Array | None) -> Array | None:
    """A word for each segment: its start, and its rise above that."""
    return None if table is None else words(np.stack([table[:-1], np.diff(table)], 1))
