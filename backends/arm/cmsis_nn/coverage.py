"""Which layers CMSIS-NN computes correctly, in every version from 5.0 on.

The library requantizes by (sum · 2^shift · multiplier + 2^30) >> 31, and for a negative shift
rounds a second time. With no negative shift that is `arithmetic.requantize`, less one bit of
multiplier.
"""

import math

from capsc.ir.builder import qparams
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import CmsisAveragePool, QAdd, QConv, QMaxPool, RequantizingOp, WindowOp
from capsc.ir.plan import Layer

_LARGEST_SIZE, _LONGEST_WINDOW = 32767, 65532
"""The library keeps sizes and positions in 16 bits."""


def takes(layer: Layer) -> bool:
    """Whether the library can run this convolution, pool or sum."""
    op = layer.op
    if op.bits != 8 or any(qparams(x).bits != 8 for x in layer.inputs):
        return False
    if isinstance(op, QAdd):
        if any(qparams(x).offset for x in layer.inputs):
            return False
        zero_points = (qparams(x).zero_point for x in layer.inputs)
        return op.bias == -sum(map(math.prod, zip(op.weights, zero_points, strict=True)))
    if isinstance(op, QConv):
        fits = op.weight_bits == 8 and op.weights[0].size <= _LONGEST_WINDOW
        return fits and (op.groups == 1 or op.weights.shape[3] == 1) and _slides(layer, op)
    return isinstance(op, QMaxPool | CmsisAveragePool) and takes_pool(layer, op)


def takes_pool(layer: Layer, op: WindowOp) -> bool:
    return (op.span(0), op.span(1)) == op.window and _slides(layer, op)


def _slides(layer: Layer, op: WindowOp) -> bool:
    """Whether it starts at the image's corner or before, and every window reaches the image."""
    padded = min(op.pads[:2]) >= 0 and all(pad < op.span(n % 2) for n, pad in enumerate(op.pads))
    sizes = (*layer.input_shapes[0], *shape_of(layer.output), *op.strides, op.span(0), op.span(1))
    return padded and max(sizes) <= _LARGEST_SIZE


def representable(op: RequantizingOp) -> Array:
    """The multipliers of `op`, short of the bit that the library has no room for."""
    return op.multiplier if op.shift else op.multiplier & ~1


def library_multipliers(op: RequantizingOp) -> tuple[Array, int]:
    """The library's multipliers and shift. Requires multipliers that are `representable`."""
    assert (representable(op) == op.multiplier).all()
    return (op.multiplier, op.shift - 1) if op.shift else (op.multiplier >> 1, 0)
