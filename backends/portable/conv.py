"""Convolution and dense layers."""

import numpy as np

from capsc.backends.api import Kernel, Variants
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.c_source import nibbles, words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_MAC_CYCLES = 4
"""A load of the weight, a multiply-add, and a share of the input's load and of the loop."""
_RESULT_CYCLES = 30
"""Loading a bias and a multiplier, requantizing and storing."""
_PACK_CYCLES = 5
"""Copying one byte in a loop."""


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
        return "capsc_conv_pack", multiply, [words(*group) for group in zip(*parts, strict=True)]

    pixel_cycles = _MAC_CYCLES * op.weights.size / im2col.groups + _RESULT_CYCLES * im2col.outputs
    pack_cycles = _PACK_CYCLES * im2col.inputs
    return im2col.kernel(pack_cycles, lambda count: count * pixel_cycles, routines)


KERNELS = [
    Kernel("portable.conv", [QConv], conv),
]
