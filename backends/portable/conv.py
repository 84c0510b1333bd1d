"""Convolution and dense layers."""

import numpy as np

from capsc.backends.api import Kernel, Variants
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.c_source import nibbles, words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer


def conv(layer: Layer, op: QConv) -> Variants:
    im2col = Im2col(layer, op, depthwise=op.is_depthwise)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        ctx.use("conv_portable")
        filters = np.split(im2col.filters(), im2col.groups)
        multiply = "capsc_conv_multiply_depthwise" if im2col.depthwise else "capsc_conv_multiply"
        if op.weight_bits == 4 and not im2col.depthwise:
            ctx.use("conv_4bit")
            filters, multiply = [nibbles(each, 0) for each in filters], "capsc_conv_multiply_4bit"
        parts = (np.split(op.bias, im2col.groups), np.split(op.multiplier, im2col.groups), filters)
        return "capsc_conv_stage", multiply, [words(*group) for group in zip(*parts, strict=True)]

    pixel_cycles = 4 * op.weights.size / im2col.groups + 30 * im2col.outputs
    return im2col.kernel(5 * im2col.inputs, lambda count: count * pixel_cycles, routines)


KERNELS = [
    Kernel("portable.conv", [QConv], conv),
]
