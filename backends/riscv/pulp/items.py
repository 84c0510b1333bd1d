"""The ops that treat each value, or each capsule, by itself."""

import math
from collections.abc import Callable

from capsc.backends.api import Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.backends.riscv.pulp.memory import ceil_div, fastest_kernel
from capsc.backends.riscv.pulp.product import doubles_multipliers
from capsc.backends.riscv.pulp.stream import Chunking, Items, specialize
from capsc.ir.ops import QAdd, QLength, QSquash, QTable
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_ADDED = 4
"""CAPSC_CL_ADD_VALUES"""


def _kernel(
    chip: Cluster,
    layer: Layer,
    items: Items,
    module: str,
    compute: Callable[[EmitContext], str],
    fields: dict[str, Field] | None = None,
) -> Variants:
    """With `fields`, the layer is a `capsc_MODULE`. Without, it is a bare stream."""

    def emit(ctx: EmitContext, chunking: Chunking) -> str:
        ctx.use(module)
        stream = chunking.fields(ctx, compute(ctx))
        if fields is None:
            name = member = ctx.define("cl_stream", stream)
        else:
            name = ctx.define(module, {"stream": stream, **fields})
            member = f"{name}.stream"
        return f"capsc_cl_stream_run(team, &{member}, sizeof {name});"

    return fastest_kernel(chip, layer, items.chunkings(), emit)


def _count(layer: Layer, size: int = 1) -> int:
    return math.prod(layer.input_shapes[0]) // size


def add(chip: Cluster, layer: Layer, op: QAdd) -> Variants:
    if not doubles_multipliers(op):
        return []
    fields: dict[str, Field] = {
        "a_weight": op.weights[0],
        "b_weight": op.weights[1],
        "bias": op.bias,
        "multiplier": 2 * op.multiplier.item(),
        "requantization": requantization(op),
    }
    items = Items(
        ceil_div(_count(layer), _ADDED),
        (_ADDED, _ADDED, _ADDED * op.bits // 8),
        16 * _ADDED,
        chip.cores,
    )
    return _kernel(chip, layer, items, "cl_add", lambda ctx: "capsc_cl_add_items", fields)


def table(chip: Cluster, layer: Layer, op: QTable) -> Variants:
    items = Items(_count(layer), (1, 0, op.bits // 8), 6, chip.cores, op.table)
    return _kernel(chip, layer, items, "cl_table", lambda ctx: f"capsc_cl_table_int{op.bits}")


def squash(chip: Cluster, layer: Layer, op: QSquash) -> Variants:
    sizes = 2 * op.size, 0, op.size * op.bits // 8
    items = Items(_count(layer, op.size), sizes, 40 + 8 * op.size, chip.cores, op.table)
    call = f"capsc_cl_squash(items, {op.size}, {op.table_shift}, {op.bits // 8});"
    return _kernel(chip, layer, items, "cl_squash", lambda ctx: specialize(ctx, call))


def length(chip: Cluster, layer: Layer, op: QLength) -> Variants:
    portable: dict[str, Field] = {
        "size": op.size,
        "epsilon": op.epsilon,
        "multiplier": op.multiplier.item(),
        "requantization": requantization(op),
    }
    sizes = 2 * op.size, 0, op.bits // 8
    items = Items(_count(layer, op.size), sizes, 400 + 10 * op.size, chip.cores)
    fields: dict[str, Field] = {"length": portable}
    return _kernel(chip, layer, items, "cl_length", lambda ctx: "capsc_cl_length_items", fields)
