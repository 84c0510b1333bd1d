"""The scratch and the constants of a layer that runs through `capsc_routing_run`, on any target."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.emit.c_source import Field, nibbles
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import COUPLING_ONE, uniform_coupling
from capsc.ir.repeats import Repeats, find_repeats

SUMMED_CAPSULES = 16
"""So many products of a coupling and a prediction fit 32 bits."""
_BLOCKS = (4, 8, 12, SUMMED_CAPSULES)
"""The input capsules that a block may hold. `accumulate` takes them four at a time."""
_FLUSH_CYCLES = 10
"""Adding a block's share to one int64 sum: LDRD 3, ADDS, ADC and STRD 3, and 2 to clear it."""
_TIED_BYTES = 400
"""About the code of capsc_routing_tied.c, and a second `capsc_routing`."""


def describe(op: QRouting) -> str:
    """The layer's sizes, for the header of a routine."""
    _, outputs, output_size, input_size = op.sizes
    return f"routing from capsules of {input_size} values to {outputs} capsules of {output_size}"


def padded(size: int) -> int:
    """Rounded up to even, so that int16 values fill whole words."""
    return size + size % 2


def record_bytes(op: QRouting) -> int:
    """Bytes for one pair of capsules: an int16 prediction, then a word of logit or coupling."""
    return 2 * padded(op.sizes.output_size) + 4


def even_coupling(op: QRouting) -> int:
    """The coupling of every pair while all logits are 0."""
    if op.softmax_over == "inputs":
        return COUPLING_ONE
    return uniform_coupling(op.sizes.outputs, op.coupling)


def portable_step(ctx: EmitContext, op: QRouting, name: str) -> str:
    """The symbol of a step in plain C. Predictions read `portable_weights`."""
    ctx.use("routing_portable")
    if name == "couple" and op.coupling != "softmax":
        return f"capsc_routing_couple_{op.coupling}"
    return f"capsc_routing_{name}" + "_4bit" * (op.weight_bits == 4 and "predict" in name)


def portable_weights(op: QRouting) -> Array:
    return nibbles(op.weights, 3) if op.weight_bits == 4 else op.weights


def routing_kernel(
    op: QRouting,
    pair_cycles: float,
    steps: Callable[[EmitContext], tuple[dict[str, Field], Array]],
    block_cycles: float = 0,
    long_blocks: Sequence[int] = (),
) -> Variants:
    """One variant for each length of block.

    `pair_cycles` is the cost of one pair of capsules in one pass, and `block_cycles` that of
    starting on a block. `steps` returns the fields that name the four steps, and the weights packed
    for them as [I or 1, ...]. `long_blocks` are lengths beyond SUMMED_CAPSULES that they take.
    """
    inputs, outputs, size, _ = op.sizes
    lengths = (n for n in (*_BLOCKS, *long_blocks) if n < inputs + 4)
    blocks = {sum(_regions(op, n).values()): n for n in lengths}

    def cycles(block: int) -> int:
        flushes = -(-inputs // min(block, SUMMED_CAPSULES)) * size * _FLUSH_CYCLES
        starts = -(-inputs // block) * block_cycles
        return round(op.passes * (outputs * (inputs * pair_cycles + flushes) + starts))

    def emit(block: int, ctx: EmitContext) -> str:
        routines, weights = steps(ctx)
        fields: dict[str, Field] = {"block": block, **routines}
        offset = ctx.scratch.offset
        for name, length in _regions(op, block).items():
            fields[name], offset = offset, offset + length
        repeats = worthwhile_repeats(weights)
        if repeats is None:
            return ctx.call("routing", routing_fields(ctx, op, weights) | fields)
        kinds = routing_fields(ctx, op, repeats.distinct) | fields
        return ctx.call("routing_tied", {"layer": kinds | _by_kind(ctx, repeats), "kinds": kinds})

    return [
        Variant(
            id=f"block_{block}", scratch_bytes=room, cycles=cycles(block), emit=partial(emit, block)
        )
        for room, block in blocks.items()
    ]


def worthwhile_repeats(weights: Array) -> Repeats | None:
    """The copies in packed weights, if storing each once saves more than its index and code."""
    repeats = find_repeats(weights)
    if repeats is None or not 1 < len(repeats.distinct) <= 1 << 16:
        return None
    saved = weights.nbytes - repeats.distinct.nbytes - 2 * len(weights)
    return repeats if saved > _TIED_BYTES else None


def _by_kind(ctx: EmitContext, repeats: Repeats) -> dict[str, Field]:
    """The fields in which the `layer` of a `capsc_routing_tied` differs from its `kinds`."""
    kinds = repeats.kinds.astype(np.uint16)
    return {
        "weights": ctx.array("kinds", kinds),
        "capsule_weight_bytes": kinds.itemsize,
        "predict": "capsc_routing_tied_predict",
        "predict_evenly": "capsc_routing_tied_predict_evenly",
    }


def state_regions(op: QRouting) -> dict[str, int]:
    """The bytes of what `capsc_routing_passes` keeps in the scratch, in order."""
    _, outputs, size, _ = op.sizes
    return {
        "sums": 8 * outputs * padded(size) * (1 if op.offset is None else 2),
        "peaks": 8 * outputs if op.softmax_over == "inputs" else 0,
        "agreement": 2 * outputs * padded(size),
    }


def _regions(op: QRouting, block: int) -> dict[str, int]:
    _, outputs, _, input_size = op.sizes
    return state_regions(op) | {
        "widened": 2 * padded(input_size),
        "records": block * outputs * record_bytes(op),
    }


def routing_fields(ctx: EmitContext, op: QRouting, weights: Array) -> dict[str, Field]:
    """The fields of a `capsc_routing`, except its steps and its scratch."""
    inputs, outputs, size, input_size = op.sizes
    inner_table = ctx.array("inner_gain", op.inner_table if op.passes > 1 else None)
    return {
        "input": ctx.offset(ctx.layer.inputs[0]),
        "output": ctx.offset(ctx.layer.output),
        "weights": ctx.array("weights", weights),
        "scales": ctx.array("scales", op.capsule_scale),
        "exponentials": ctx.array("exponentials", op.coupling_table),
        "prior": ctx.array("prior", op.prior),
        "offset": ctx.array("offset", op.offset),
        "bias": ctx.array("bias", op.bias),
        "inner_bias": ctx.array("inner_bias", op.inner_bias),
        "gain": {"table": ctx.array("gain", op.table), "shift": op.table_shift},
        "inner_gain": {"table": inner_table, "shift": op.inner_table_shift},
        "inputs": inputs,
        "outputs": outputs,
        "input_size": input_size,
        "size": size,
        "capsule_weight_bytes": weights[0].nbytes if len(weights) > 1 else 0,
        "squash_outputs": outputs if op.squash_along == "outputs" else 1,
        "squash_values": size if op.squash_along == "capsule" else 1,
        "passes": op.passes,
        "over_inputs": int(op.softmax_over == "inputs"),
        "replaces": int(op.update == "replace"),
        "input_zero_point": op.input_zero_point,
        "even_coupling": even_coupling(op),
        "logit_shift": op.logit_shift,
        "agreement_limit": op.agreement_limit,
        "sum_scale": op.sum_scale,
        "offset_scale": op.offset_scale,
        "output_bytes": op.bits // 8,
    }
