"""Routing, through runtime_c/pulp/capsc_cl_routing.h. The cores split the input capsules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common.routing import even_coupling
from capsc.backends.emit.c_source import Field, words
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp import predict
from capsc.backends.riscv.pulp.memory import L1, ceil_div, fastest_kernel
from capsc.backends.riscv.pulp.stream import Chunking, Items, specialize
from capsc.ir.arithmetic import EXP_TABLE
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_LONGEST_SHARE = 16
"""So many products of a coupling and a prediction fit 32 bits."""
_FLUSH_CYCLES, _MERGE_CYCLES = 10, 150
"""For each output value: to add a share to its 64-bit sum, and to total and squash those."""


def _in_words(array: Array) -> Array:
    """Bytes, with the last axis padded to whole words."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).view(np.int8)
    return np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, -data.shape[-1] % 4)])


def _matrices(op: QRouting) -> Array:
    """Bytes: [I or 1, all J matrices]."""
    matrices = _in_words(op.weights).reshape(*op.weights.shape[:2], -1, 4)
    if op.weight_bits == 4:
        matrices = np.pad(matrices, [(0, 0), (0, 0), (0, matrices.shape[2] % 2), (0, 0)])
        matrices = matrices[:, :, ::2] & 15 | matrices[:, :, 1::2] << 4
    return matrices.reshape(len(matrices), -1)


@dataclass(frozen=True)
class _Schedule:
    op: QRouting
    chunking: Chunking

    @cached_property
    def places(self) -> tuple[L1, dict[str, Field]]:
        (_, outputs, size, _), l1 = self.op.sizes, self.chunking.rest
        sums = 8 * outputs * size * (1 if self.op.offset is None else 2)
        pairs = 4 * self.chunking.share * (outputs * (ceil_div(size, 2) + 1) + 1)
        # An odd number of double words puts each core's first in another bank.
        own = 8 * (ceil_div(sums + 8 * outputs + pairs, 8) | 1)
        return l1, {
            "agreement_at": l1.take(4 * outputs * ceil_div(size, 2)),
            "values_at": l1.take(4 * outputs * size),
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
        op, (_, outputs, size, _) = self.op, self.op.sizes
        sweeps = 2 * op.passes - 1 if op.softmax_over == "inputs" else op.passes
        merge = _MERGE_CYCLES * ceil_div(outputs * size, self.chunking.items.cores)
        return sweeps * self.chunking.cycles + op.passes * merge


def routing(chip: Cluster, layer: Layer, op: QRouting) -> Variants:
    inputs, outputs, size, input_size = op.sizes
    matrices, is_shared = _matrices(op), len(op.weights) < inputs
    parts = op.capsule_scale.astype(np.int32)[:, None], op.prior, op.offset
    own = [_in_words(part) for part in parts if part is not None]
    records = np.concatenate(own if is_shared else [*own, matrices], 1)
    table = words(EXP_TABLE, matrices) if is_shared else words(EXP_TABLE)
    shape = {
        "outputs": outputs,
        "size": size,
        "input_size": input_size,
        "zero_point": op.input_zero_point,
        "logit_shift": op.logit_shift,
        "over_inputs": int(op.softmax_over == "inputs"),
        "has_prior": int(op.prior is not None),
        "has_offset": int(op.offset is not None),
        "is_shared": int(is_shared),
        "is_4_bit": int(op.weight_bits == 4),
        "record_bytes": records.shape[1],
    }

    def emit(ctx: EmitContext, schedule: _Schedule) -> str:
        if predict.serves(op):
            routines = (
                ctx.routine(each.__name__, "capsc_cl_route_fn", each(op, records.shape[1]))
                for each in (predict.add_up, predict.couple)
            )
            call = f"capsc_cl_route_by(items, {', '.join(routines)});"
        else:
            call = f"capsc_cl_route(&{ctx.define('cl_predict', shape, 'shape')}, items);"
        compute = specialize(ctx, call)
        inner_table = ctx.array("inner_gain", op.inner_table if op.passes > 1 else None)
        fields: dict[str, Field] = {
            "stream": schedule.chunking.fields(ctx, compute, records),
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
            "squash_values": size if op.squash_along == "capsule" else 1,
            "passes": op.passes,
            "replaces": int(op.update == "replace"),
            "even_coupling": even_coupling(op),
            "agreement_limit": op.agreement_limit,
            **{k: shape[k] for k in ("outputs", "size", "over_inputs", "has_prior", "has_offset")},
            **schedule.places[1],
        }
        return f"capsc_cl_routing_run(team, &{ctx.define('cl_routing', fields)});"

    pair_cycles = (9 if predict.serves(op) else 22) + size * (5 + 2 * ceil_div(input_size, 4))
    sizes, flush = (input_size, records.shape[1], 0), outputs * size * _FLUSH_CYCLES
    schedules = (
        _Schedule(op, Chunking(Items(inputs, sizes, outputs * pair_cycles, n, table), chunk, flush))
        for n in range(1, chip.cores + 1)
        for chunk in sorted({min(n * share, inputs) for share in range(1, _LONGEST_SHARE + 1)})
    )
    return fastest_kernel(chip, layer, schedules, emit)
