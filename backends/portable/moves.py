"""Copies, concatenation, resampling, and requantization."""

import math

import numpy as np

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QConcat, QCopy, QRequantize, QResample
from capsc.ir.plan import Layer, size_of

_COPY_CYCLES, _COPY_LOOP_CYCLES = 8, 25
"""A strided load and a store in a loop; a division for each axis, to find where a run starts."""
_REQUANTIZE_CYCLES = 22
"""A value: a load, a 64-bit multiply, a clamp and a store."""
_CONCAT_BYTE_CYCLES, _CONCAT_RUN_CYCLES = 2, 15
"""A quarter of copying a word in a loop; starting one input's run."""
_NEAREST_CYCLES, _BILINEAR_CYCLES, _PIXEL_CYCLES = 3, 20, 25
"""Copying a byte; four loads and multiplies for one; finding an output pixel's source."""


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

    cycles = _COPY_CYCLES * count + _COPY_LOOP_CYCLES * len(op.extents) * count // op.extents[-1]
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

    return [Variant(cycles=_REQUANTIZE_CYCLES * count, emit=emit)]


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

    starts = _CONCAT_RUN_CYCLES * runs * len(layer.inputs)
    return [Variant(cycles=_CONCAT_BYTE_CYCLES * size_of(layer.output) + starts, emit=emit)]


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

    cycles = size_of(layer.output) * (_BILINEAR_CYCLES if op.interpolates else _NEAREST_CYCLES)
    return [Variant(cycles=cycles + _PIXEL_CYCLES * len(op.rows) * len(op.columns), emit=emit)]


KERNELS = [
    Kernel("portable.resample", [QResample], resample, ANY_WIDTH),
    Kernel("portable.concat", [QConcat], concat, ANY_WIDTH),
    Kernel("portable.copy", [QCopy], copy, ANY_WIDTH),
    Kernel("portable.requantize", [QRequantize], requantize, ANY_WIDTH),
]
