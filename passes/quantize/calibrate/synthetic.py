"""Ranges for a model that comes with no data."""

import math

import numpy as np
import onnx_ir as ir

from capsc.ir import gain
from capsc.ir.data import Samples
from capsc.ir.graph import Array, Shape, activations, name_of, shape_of
from capsc.ir.ops import AttentionRouting, DynamicRouting, Length, Squash, op_of
from capsc.ir.quantization import Ranges
from capsc.ir.state import port_inputs
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT
from capsc.passes.quantize.calibrate import calibrate

_COUNT = 64
"""Four pictures for each of four styles at four degrees of blur."""
_STYLES = 4
_MOST_VALUES = 1 << 24
"""In all the pictures together: 64 MB, and a few seconds to draw."""


def synthetic_pictures(model: ir.Model) -> dict[str, Array]:
    """Seeded blobs, strokes and noise between 0 and 1, for each input. Fewer if they are huge."""
    rng = np.random.default_rng(0)
    drawn = sum(math.prod(shape_of(value)) for value in port_inputs(model.graph))
    count = max(min(_COUNT, _MOST_VALUES // max(drawn, 1)), _STYLES)
    return {
        name_of(value): np.stack([_picture(rng, shape_of(value), n) for n in range(count)])
        for value in port_inputs(model.graph)
    }


@graph_pass(requires=[FLOAT])
def guess_ranges(model: ir.Model, samples: Samples) -> Ranges:
    """Calibrate on made-up inputs, then give each bounded op its whole range.

    Made-up inputs belong to no class, so they leave capsules short and probabilities low.
    """
    ranges = calibrate(model, samples)
    longest: dict[ir.Value, float] = {}
    for node in model.graph:
        op, output = op_of(node), node.outputs[0]
        inherited = longest.get(activations(node)[0])
        if isinstance(op, Squash | DynamicRouting | AttentionRouting):
            if bound := _longest_output(op.gain):
                longest[output] = bound
                ranges[name_of(output)] = (-bound, bound)
        elif node.op_type in ("Sigmoid", "Softmax"):
            ranges[name_of(output)] = (0, 1)
        elif inherited and isinstance(op, Length):
            ranges[name_of(output)] = (0, max(inherited, ranges[name_of(output)][1]))
        elif inherited and node.op_type in ("Reshape", "Squeeze", "Transpose", "Unsqueeze"):
            longest[output] = inherited
    return ranges


def _longest_output(expression: str) -> float | None:
    """The length that a squash never exceeds, if there is one."""
    q = np.logspace(-8, 12, 201)
    lengths = np.abs(gain.evaluate(expression, q)) * np.sqrt(q)
    return float(lengths.max()) if lengths[-1] < 1.01 * lengths[-20] else None


def _picture(rng: np.random.Generator, shape: Shape, number: int) -> Array:
    field = rng.normal(size=shape)
    for axis, size in enumerate(shape):
        if size > 4:  # a shorter axis holds colours
            for _ in range(number // 4 % 4 * 3):
                field = np.roll(field, 1, axis) + 2 * field + np.roll(field, -1, axis)
    field = (field - field.mean()) / (field.std() or 1)
    styles = (0.5 + field / 4, 0.5 + 2 * field, 2 * field - 1, 1.5 - 5 * np.abs(field))
    return np.asarray(np.clip(styles[number % 4], 0, 1), np.float32)
