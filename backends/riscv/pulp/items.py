"""Element-wise and capsule-wise ops, through runtime_c/pulp/capsc_cl_chunks.h.

The cycles of an item are allowances. They only decide how long a chunk is.
"""

import math
from collections.abc import Callable

import onnx_ir as ir

from capsc.backends.api import Variants
from capsc.backends.common.pools import width_suffix
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.backends.riscv.pulp.chunks import Chunking, ItemBytes, Items, specialize
from capsc.backends.riscv.pulp.memory import ceil_div, fastest_variant
from capsc.backends.riscv.pulp.product import doubles_multipliers
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QAdd, QLength, QSquash, QTable
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_ADD_VALUES = 4
"""CAPSC_CL_ADD_VALUES: the values in one item of an add."""
_ADD_VALUE_CYCLES = 16
"""Two loads, a dot product, a 5-cycle `mulh`, the rounding, the clamp and a store."""
_TABLE_VALUE_CYCLES = 6
"""Two loads, the address between them, a store, and a part of the loop."""
_GAIN_CYCLES, _SQUASH_VALUE_CYCLES = 40, 8
"""Interpolating a capsule's gain; and squaring, scaling and storing each of its values."""
_ROOT_CYCLES, _LENGTH_VALUE_CYCLES = 400, 10
"""A capsule's square root, in portable C; and adding each value's square in 64 bits."""


def _variants(
    chip: Cluster,
    layer: Layer,
    items: Items,
    module: str,
    compute: Callable[[EmitContext], str],
    fields: dict[str, Field] | None = None,
) -> Variants:
    """With `fields`, the layer is a `capsc_MODULE`. Without, it is just a `capsc_cl_chunks`."""

    def emit(ctx: EmitContext, chunking: Chunking) -> str:
        ctx.use(module)
        chunks = chunking.fields(ctx, compute(ctx))
        if fields is None:
            name = member = ctx.define("cl_chunks", chunks)
        else:
            name = ctx.define(module, {"chunks": chunks, **fields})
            member = f"{name}.chunks"
        return f"capsc_cl_chunks_run(team, &{member}, sizeof {name});"

    return fastest_variant(chip, layer, items.chunkings(), emit)


def _count(layer: Layer, size: int = 1) -> int:
    """The number of items, if each has `size` of the input's values."""
    return math.prod(layer.input_shapes[0]) // size


def _value_bytes(tensor: ir.Value) -> int:
    return dtype_of(tensor).itemsize


def _item_bytes(layer: Layer, inputs: int, outputs: int) -> ItemBytes:
    """For a layer with one input, whose item turns `inputs` values into `outputs` values."""
    return ItemBytes(
        a=inputs * _value_bytes(layer.inputs[0]), output=outputs * _value_bytes(layer.output)
    )


def add(chip: Cluster, layer: Layer, op: QAdd) -> Variants:
    suffix = width_suffix(layer)
    doubles = not suffix  # the int16 kernel takes any multiplier, and rounds the whole product
    if doubles and not doubles_multipliers(op):
        return []
    if not all(-32768 <= weight < 32768 for weight in op.weights):
        return []

    def compute(ctx: EmitContext) -> str:
        ctx.use(f"cl_add{suffix}")
        return f"capsc_cl_add_items{suffix}"

    fields: dict[str, Field] = {
        "a_weight": op.weights[0],
        "b_weight": op.weights[1],
        "bias": op.bias,
        "multiplier": op.multiplier.item() << doubles,
        "requantization": requantization(op),
    }
    items = Items(
        ceil_div(_count(layer), _ADD_VALUES),
        ItemBytes(*(_ADD_VALUES * _value_bytes(each) for each in (*layer.inputs, layer.output))),
        _ADD_VALUE_CYCLES * _ADD_VALUES,
        chip.cores,
    )
    return _variants(chip, layer, items, "cl_add", compute, fields)


def table(chip: Cluster, layer: Layer, op: QTable) -> Variants:
    items = Items(
        _count(layer), _item_bytes(layer, 1, 1), _TABLE_VALUE_CYCLES, chip.cores, op.table
    )
    return _variants(chip, layer, items, "cl_table", lambda ctx: f"capsc_cl_table_int{op.bits}")


def squash(chip: Cluster, layer: Layer, op: QSquash) -> Variants:
    sizes, cycles = (
        _item_bytes(layer, op.size, op.size),
        _GAIN_CYCLES + _SQUASH_VALUE_CYCLES * op.size,
    )
    items = Items(_count(layer, op.size), sizes, cycles, chip.cores, op.table)
    call = f"capsc_cl_squash(items, {op.size}, {op.table_shift}, {op.bits // 8});"
    return _variants(chip, layer, items, "cl_squash", lambda ctx: specialize(ctx, call))


def length(chip: Cluster, layer: Layer, op: QLength) -> Variants:
    portable: dict[str, Field] = {
        "size": op.size,
        "epsilon": op.epsilon,
        "multiplier": op.multiplier.item(),
        "requantization": requantization(op),
    }
    sizes, cycles = _item_bytes(layer, op.size, 1), _ROOT_CYCLES + _LENGTH_VALUE_CYCLES * op.size
    items = Items(_count(layer, op.size), sizes, cycles, chip.cores)
    fields: dict[str, Field] = {"length": portable}
    return _variants(chip, layer, items, "cl_length", lambda ctx: "capsc_cl_length_items", fields)
