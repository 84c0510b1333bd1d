"""Routing, through runtime_c/pulp/capsc_cl_routing.h. The cores split the input capsules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common.routing import even_coupling
from capsc.backends.emit.c_source import Field, words
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp import predict
from capsc.backends.riscv.pulp.chunks import Chunking, ItemBytes, Items, specialize
from capsc.backends.riscv.pulp.memory import L1, ceil_div, fastest_variant
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_LONGEST_SHARE = 16
"""The most input capsules that a core takes from a chunk. It sums them in 32 bits, which hold 16
products of a coupling and a prediction."""
_FLUSH_CYCLES = 10
"""Adding a share's total to one 64-bit sum: nine instructions and a stall."""
_MERGE_CYCLES = 150
"""An allowance, for each output value, for adding up the cores' sums, scaling and squashing."""
_ASSEMBLY_PAIR_CYCLES, _C_PAIR_CYCLES = 9, 22
"""The softmax for a pair of capsules: the assembly's 7 + 2 instructions, or an allowance for C."""
_VALUE_CYCLES, _WORD_CYCLES = 5, 2
"""About the instructions that scale, round, store and accumulate a value of a prediction; and the
load and dot product for each word of its weights."""


def _in_words(array: Array) -> Array:
    """Bytes, with the last axis padded to whole words."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).view(np.int8)
    return np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, -data.shape[-1] % 4)])


def _matrices(op: QRouting) -> Array:
    """The weights as capsc_cl_routing.h lays them out: a row of bytes for each input, or one."""
    matrices = _in_words(op.weights).reshape(*op.weights.shape[:2], -1, 4)
    if op.weight_bits == 4:
        matrices = np.pad(matrices, [(0, 0), (0, 0), (0, matrices.shape[2] % 2), (0, 0)])
        matrices = matrices[:, :, ::2] & 15 | matrices[:, :, 1::2] << 4
    return matrices.reshape(len(matrices), -1)


@dataclass(frozen=True)
class _Schedule:
    """How many cores work, and how many input capsules are in a chunk."""

    op: QRouting
    chunking: Chunking

    @property
    def id(self) -> str:
        return f"{self.chunking.id}_cores_{self.chunking.items.cores}"

    @cached_property
    def places(self) -> tuple[L1, dict[str, Field]]:
        """The allocator with all buffers taken, and the fields of `capsc_cl_routing` for them."""
        outputs, output_size, l1 = (
            self.op.sizes.outputs,
            self.op.sizes.output_size,
            self.chunking.rest,
        )
        sums = 8 * outputs * output_size * (1 if self.op.offset is None else 2)
        pairs = 4 * self.chunking.share * (outputs * (ceil_div(output_size, 2) + 1) + 1)
        # An odd number of double words puts each core's first in another bank.
        own = 8 * (ceil_div(sums + 8 * outputs + pairs, 8) | 1)
        return l1, {
            "agreement_at": l1.take(4 * outputs * ceil_div(output_size, 2)),
            "values_at": l1.take(4 * outputs * output_size),
            "peaks_at": l1.take(4 * outputs),
            "own_at": l1.take(own * self.chunking.items.cores),
            "own_bytes": own,
            "cores": self.chunking.items.cores,
        }

    @property
    def l1_bytes(self) -> int:
        return self.places[0].size

    @property
    def cycles(self) -> int:
        op, values = self.op, self.op.sizes.outputs * self.op.sizes.output_size
        sweeps = 2 * op.passes - 1 if op.softmax_over == "inputs" else op.passes
        merge = _MERGE_CYCLES * ceil_div(values, self.chunking.items.cores)
        return sweeps * self.chunking.cycles + op.passes * merge


def routing(chip: Cluster, layer: Layer, op: QRouting) -> Variants:
    inputs, outputs, output_size, input_size = op.sizes
    matrices, is_shared = _matrices(op), len(op.weights) < inputs
    parts = op.capsule_scale.astype(np.int32)[:, None], op.prior, op.offset
    own = [_in_words(part) for part in parts if part is not None]
    records = np.concatenate(own if is_shared else [*own, matrices], 1)
    table = words(op.coupling_table, matrices) if is_shared else words(op.coupling_table)
    record_bytes = records.shape[1]
    shape = {
        "outputs": outputs,
        "output_size": output_size,
        "input_size": input_size,
        "zero_point": op.input_zero_point,
        "logit_shift": op.logit_shift,
        "over_inputs": int(op.softmax_over == "inputs"),
        "has_prior": int(op.prior is not None),
        "has_offset": int(op.offset is not None),
        "is_leaky": int(op.coupling == "leaky"),
        "is_sigmoid": int(op.coupling == "sigmoid"),
        "is_shared": int(is_shared),
        "is_4_bit": int(op.weight_bits == 4),
        "record_bytes": record_bytes,
    }

    def emit(ctx: EmitContext, schedule: _Schedule) -> str:
        if predict.supports(op):
            routines = (
                ctx.routine(each.__name__, "capsc_cl_route_fn", each(op, record_bytes))
                for each in (predict.add_up, predict.couple)
            )
            call = f"capsc_cl_route_by(items, {', '.join(routines)});"
        else:
            call = f"capsc_cl_route(&{ctx.define('cl_predict', shape, 'shape')}, items);"
        compute = specialize(ctx, call)
        inner_table = ctx.array("inner_gain", op.inner_table if op.passes > 1 else None)
        fields: dict[str, Field] = {
            "chunks": schedule.chunking.fields(ctx, compute, records),
            "sum_scale": op.sum_scale,
            "offset_scale": op.offset_scale,
            "bias": ctx.array("bias", op.bias),
            "inner_bias": ctx.array("inner_bias", op.inner_bias),
            "gain": {"table": ctx.array("gain", op.table), "shift": op.table_shift},
            "inner_gain": {"table": inner_table, "shift": op.inner_table_shift},
            "output": ctx.offset(layer.output),
            "output_bytes": op.bits // 8,
            "inputs": inputs,
            "squash_outputs": outputs if op.squash_along == "outputs" else 1,
            "squash_values": output_size if op.squash_along == "capsule" else 1,
            "passes": op.passes,
            "replaces": int(op.update == "replace"),
            "even_coupling": even_coupling(op),
            "agreement_limit": op.agreement_limit,
            **{
                k: shape[k]
                for k in ("outputs", "output_size", "over_inputs", "has_prior", "has_offset")
            },
            **schedule.places[1],
        }
        return f"capsc_cl_routing_run(team, &{ctx.define('cl_routing', fields)});"

    pair_cycles = _ASSEMBLY_PAIR_CYCLES if predict.supports(op) else _C_PAIR_CYCLES
    pair_cycles += output_size * (_VALUE_CYCLES + _WORD_CYCLES * ceil_div(input_size, 4))
    sizes, flush = ItemBytes(a=input_size, b=record_bytes), outputs * output_size * _FLUSH_CYCLES
    schedules = (
        _Schedule(op, Chunking(Items(inputs, sizes, outputs * pair_cycles, n, table), chunk, flush))
        for n in range(1, chip.cores + 1)
        for chunk in sorted({min(n * share, inputs) for share in range(1, _LONGEST_SHARE + 1)})
    )
    return fastest_variant(chip, layer, schedules, emit)
