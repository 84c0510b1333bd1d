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
"""Copying one value in a loop."""
_MAC_16BIT_CYCLES = 8
"""Two loads, a multiply-add and the loop, none of them shared."""
_LONG_ADD_CYCLES, _LONG_SHIFT_CYCLES = 2, 15
"""Extending a product and adding its upper word; a segment's bounds, and shifting 64 bits."""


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


def conv_16bit(layer: Layer, op: QConv) -> Variants:
    im2col = Im2col(layer, op, depthwise=op.is_depthwise)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        ctx.use("conv_16bit")
        kind = "depthwise" if im2col.depthwise else "multiply"
        multiply = f"capsc_conv_{kind}_16x{8 * op.weights.itemsize}{'_long' * (op.drop > 0)}"
        parts = (np.split(a, im2col.groups) for a in (op.bias, op.multiplier, im2col.filters()))
        drop = np.array([op.drop], np.int32)
        return (
            "capsc_conv_pack_16bit",
            multiply,
            [words(drop, *g) for g in zip(*parts, strict=True)],
        )

    mac_cycles = _MAC_16BIT_CYCLES + _LONG_ADD_CYCLES * (op.drop > 0 and op.weight_bits == 16)
    result_cycles = _RESULT_CYCLES + _LONG_SHIFT_CYCLES * (op.drop > 0)
    pixel_cycles = mac_cycles * op.weights.size / im2col.groups + result_cycles * im2col.outputs
    pack_cycles = _PACK_CYCLES * im2col.inputs
    return im2col.kernel(pack_cycles, lambda count: count * pixel_cycles, routines)


KERNELS = [
    Kernel("portable.conv", [QConv], conv),
    Kernel("portable.conv16", [QConv], conv_16bit, [16]),
]
