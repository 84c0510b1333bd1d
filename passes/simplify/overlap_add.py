"""An overlap-add that makes a normaliser, as products and sums that a loop nest can hold.

Routing on a feature map may normalise a capsule over all the windows that hold it. A ConvTranspose
with identity filters adds those up, and its terms span more than a convolution's 16 bits.
"""

import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, activations, constant_of, shape_of
from capsc.ir.movement import MOVES
from capsc.ir.rewriting import Rewrite

_ON_THE_WAY = (*MOVES, "Add", "Clip", "Concat", "Gather", "Max")
"""What may stand between a sum and the division by it: moves, and guards against zero."""
_LONGEST = 64
"""Each output takes a whole row of windows, so a longer axis would cost too much."""


def is_normalising_overlap_add(node: ir.Node, weights: Array) -> bool:
    """Whether a ConvTranspose only puts each channel at its place in a window, for a divisor."""
    taps, y = math.prod(weights.shape[2:]), node.outputs[0]
    bias = constant_of(node.inputs[2]) if len(node.inputs) > 2 else None
    return (
        weights.shape[:2] == (taps, 1)
        and np.array_equal(weights.reshape(taps, taps), np.eye(taps))
        and shape_of(y)[1] == 1
        and max(shape_of(y)[2:]) <= _LONGEST
        and (bias is None or not bias.any())
        and _is_divisor(y)
    )


def _is_divisor(value: ir.Value) -> bool:
    pending, seen = [value], {value}
    while pending:
        for node, position in pending.pop().uses():
            if (node.op_type, position) in (("Reciprocal", 0), ("Div", 1)):
                return True
            is_alone = node.op_type == "Concat" or len(activations(node)) == 1
            if node.op_type in _ON_THE_WAY and is_alone:
                pending += set(node.outputs) - seen
                seen.update(node.outputs)
    return False


def lower_overlap_add(
    node: ir.Node, window: Sequence[int], strides: Sequence[int], skipped: Sequence[int]
) -> None:
    """Sum one axis at a time, with a mask of which tap of which window falls on which output.

    `skipped` is how many positions the output crops from the start of each axis.
    """
    r, x, rank = Rewrite(node), activations(node)[0], len(window)
    (batch, _, *counts), lengths = shape_of(x), shape_of(node.outputs[0])[2:]
    x = r.reshape(x, (batch, *window, *counts))
    x = r.transpose(x, [0, *(1 + axis + half for axis in range(rank) for half in (0, rank))])
    # Each axis becomes three: the tap, the window and the output.
    x = r.reshape(x, (batch, *(n for pair in zip(window, counts, strict=True) for n in (*pair, 1))))
    for axis in reversed(range(rank)):
        tap, place, output = np.ogrid[: window[axis], : counts[axis], : lengths[axis]]
        mask = place * strides[axis] + tap - skipped[axis] == output
        mask = mask.reshape(*mask.shape, *[1] * 3 * (rank - 1 - axis))
        terms = r.add("Mul", [x, r.constant("mask", mask)])
        x = r.reduce("ReduceSum", terms, [1 + 3 * axis, 2 + 3 * axis])
    r.finish(x)
