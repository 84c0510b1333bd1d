"""Pooling."""

import math

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.common.pools import POOLS, running_kernel, width_suffix
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import shape_of
from capsc.ir.ops import PoolOp, QAveragePool, QMaxPool, RunningPoolOp
from capsc.ir.plan import Layer

_TAP_CYCLES, _FOLD_CYCLES = 10, 8
"""A load, a maximum or an add, and the loop: in a window, and along a running pool's row."""
_MAX_CYCLES, _AVERAGE_CYCLES = 4, 25
"""Storing a result; requantizing and storing one."""


def pool_fields(ctx: EmitContext, op: PoolOp) -> dict[str, Field]:
    """The fields of a `capsc_pool`."""
    layer, image = ctx.layer, ctx.layer.input_shapes[0]
    counted = op.counted if isinstance(op, QAveragePool) else ()
    fields: dict[str, Field] = {
        "input": ctx.buffer(layer.inputs[0]),
        "output": ctx.buffer(layer.output),
        "channels": image[3],
        "output_width": shape_of(layer.output)[2],
    }
    for axis, name in enumerate(("down", "across")):
        fields[name] = {
            "size": image[1 + axis],
            "window": op.size[axis],
            "stride": op.strides[axis],
            "dilation": op.dilations[axis],
            "pad": op.pads[axis],
            "counted_from": counted[axis] if counted else None,
            "counted_to": counted[2 + axis] if counted else None,
        }
    if isinstance(op, QAveragePool):
        fields["input_zero_point"] = op.input_zero_point
        fields["multipliers"] = ctx.array("multipliers", op.multiplier)
        fields["divisor_varies"] = int(bool(counted))
        fields["requantization"] = requantization(op)
    return fields


def pool(layer: Layer, op: PoolOp) -> Variants:
    if isinstance(op, RunningPoolOp):
        return running_kernel(layer, op, _FOLD_CYCLES)
    function, finish = (
        ("max", _MAX_CYCLES) if isinstance(op, QMaxPool) else ("average", _AVERAGE_CYCLES)
    )
    cycles = math.prod(shape_of(layer.output)) * (_TAP_CYCLES * math.prod(op.size) + finish)

    def emit(ctx: EmitContext) -> str:
        ctx.use(f"pool{width_suffix(layer)}")
        return ctx.call("pool", pool_fields(ctx, op), function + width_suffix(layer))

    return [Variant(cycles=cycles, emit=emit)]


KERNELS = [Kernel("portable.pool", POOLS, pool, ANY_WIDTH)]
