"""Copies, concatenation, resampling, and changes of grid."""

import math

import numpy as np

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QConcat, QCopy, QRequantize, QResample
from capsc.ir.plan import Layer, size_of


def copy(layer: Layer, op: QCopy) -> Variants:
    count = math.prod(op.extents)

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.offset(layer.inputs[0]),
            "output": ctx.offset(layer.output),
            "bytes": op.bits // 8,
            "start": op.start,
            "count": count,
            "loops": len(op.extents),
            "extents": ctx.array("extents", np.array(op.extents, np.int32)),
            "strides": ctx.array("strides", np.array(op.strides, np.int32)),
        }
        return ctx.call("copy", fields)

    cycles = 8 * count + 25 * len(op.extents) * count // op.extents[-1]
    return [Variant(cycles=cycles, emit=emit)]


def requantize(layer: Layer, op: QRequantize) -> Variants:
    count = math.prod(layer.input_shapes[0])

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "count": count // layer.steps,
            "input_bytes": dtype_of(layer.inputs[0]).itemsize,
            "input_zero_point": op.input_zero_point,
            "multiplier": op.multiplier.item(),
            "requantization": requantization(op),
        }
        return ctx.call("requantize", fields)

    return [Variant(cycles=22 * count, emit=emit)]


def concat(layer: Layer, op: QConcat) -> Variants:
    runs = math.prod(layer.input_shapes[0][: op.axis])

    def emit(ctx: EmitContext) -> str:
        buffers = [list(ctx.buffer(value).values()) for value in layer.inputs]
        fields: dict[str, Field] = {
            "inputs": ctx.array("inputs", np.array(buffers, np.int32)),
            "output": ctx.buffer(layer.output),
            "count": len(buffers),
            "runs": runs // layer.steps,
        }
        return ctx.call("concat", fields, "row")

    return [Variant(cycles=2 * size_of(layer.output) + 15 * runs * len(layer.inputs), emit=emit)]


def resample(layer: Layer, op: QResample) -> Variants:
    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "rows": ctx.array("rows", op.rows),
            "columns": ctx.array("columns", op.columns),
            "output_width": len(op.columns),
            "channels": layer.input_shapes[0][3],
            "bytes": op.bits // 8,
            "fill": op.fill,
        }
        return ctx.call("resample", fields)

    cycles = size_of(layer.output) * (20 if op.interpolates else 3)
    return [Variant(cycles=cycles + 25 * len(op.rows) * len(op.columns), emit=emit)]


KERNELS = [
    Kernel("portable.resample", [QResample], resample, ANY_WIDTH),
    Kernel("portable.concat", [QConcat], concat, ANY_WIDTH),
    Kernel("portable.copy", [QCopy], copy, ANY_WIDTH),
    Kernel("portable.requantize", [QRequantize], requantize, ANY_WIDTH),
]
