"""Rules for padding, resizing and gathering: each picks positions along one axis after another."""

import math
from collections.abc import Mapping

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import choice, paddings, setting
from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.ops import QCopy, QResample
from capsc.ir.ops.copy import positions
from capsc.ir.ops.resample import ONE
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rules.moves import define_moved, requantized

_FILL = -1
"""The coordinate of a position that takes the fill value."""
_LONGEST_AXIS = (1 << 31) // ONE - 1
"""Its fixed-point coordinates fit an int32."""


def _pick(
    q: Quantizer, node: ir.Node, x: ir.Value, picks: Mapping[int, Array], fill: float = 0
) -> None:
    """`picks` has, for some axes, the input's coordinate for each position in the output."""
    shape = shape_of(x)
    axes = [a for a in sorted(picks) if not np.array_equal(picks[a], np.arange(shape[a]))]
    if any(shape[axis] > _LONGEST_AXIS for axis in axes):
        raise NodeError(node, f"it works along an axis of more than {_LONGEST_AXIS} values.")
    while axes:
        plane = _plane(axes[-1], axes, len(shape))
        x = _resample(
            q, node, x, {axis: picks.get(axis) if axis in axes else None for axis in plane}, fill
        )
        axes = [axis for axis in axes if axis not in plane]
    define_moved(q, node, node.outputs[0], x)


def _plane(axis: int, axes: list[int], rank: int) -> tuple[int, ...]:
    """The axes that serve as rows and columns, so that an image in NCHW or NHWC keeps its own."""
    if rank != 4 or axis == 0:
        return (axis,)
    if axis == 3:
        return (2, 3)
    return (1, 2) if axis == 2 and 1 in axes else (2, 3) if axis == 2 else (2, 1)


def _resample(
    q: Quantizer, node: ir.Node, x: ir.Value, plane: Mapping[int, Array | None], fill: float
) -> ir.Value:
    front = range(len(plane))
    index = np.moveaxis(positions(shape_of(x)), list(plane), front)
    sizes, others = index.shape[: len(plane)], index.shape[len(plane) :]
    picks = [
        np.arange(n) if at is None else at for n, at in zip(sizes, plane.values(), strict=True)
    ]
    rows, columns = [np.rint(at * ONE).astype(np.int32) for at in (np.zeros(1), *picks)][-2:]
    image = q.move(x, index.reshape(1, *(1, *sizes)[-2:], math.prod(others)))
    level = int(qparams(x).quantize(np.array(fill)))
    op = QResample(rows=rows, columns=columns, fill=level, bits=qparams(x).bits)
    y = q.add(node, op, [image], qparams(x))
    index = positions(shape_of(y)).reshape(*map(len, picks), *others)
    return q.move(y, np.moveaxis(index, front, list(plane)))


def _gather(q: Quantizer, node: ir.Node) -> None:
    indices = setting(node, 1, "indices")
    assert indices is not None
    x = q.integer(node.inputs[0])
    axis = node.attributes.get_int("axis", 0) % len(shape_of(x))
    index = np.asarray(positions(shape_of(x)).take(indices, axis))
    if QCopy.gathering(index, qparams(x).bits):
        define_moved(q, node, node.outputs[0], x, index)
    else:
        _pick(q, node, x, {axis: indices.ravel() % shape_of(x)[axis]})


def _pad(q: Quantizer, node: ir.Node) -> None:
    mode = choice(node, "mode", "constant", "edge", "reflect", "wrap")
    x, value, picks = q.integer(node.inputs[0]), setting(node, 2, "value"), {}
    fill = float(value.item()) if mode == "constant" and value is not None and value.size else 0.0
    for axis, (before, after) in enumerate(paddings(node).tolist()):
        kept = np.arange(max(-before, 0), shape_of(x)[axis] + min(after, 0))
        options = {"constant_values": _FILL} if mode == "constant" else {}
        picks[axis] = np.pad(kept, (max(before, 0), max(after, 0)), mode, **options)  # type: ignore[call-overload]
    low, high = qparams(x).range
    if not low <= fill <= high and math.isfinite(fill):
        x = requantized(q, node, x, q.choose_qparams(node.outputs[0]))
    _pick(q, node, x, picks, fill)


def _resize(q: Quantizer, node: ir.Node) -> None:
    mode, attributes = choice(node, "mode", "nearest", "linear"), node.attributes
    choice(node, "keep_aspect_ratio_policy", "stretch")
    before, after = shape_of(activations(node)[0]), shape_of(node.outputs[0])
    scales = np.divide(after, before, dtype=np.float32)
    if (given := setting(node, 2, "scales")) is not None:
        scales[list(attributes.get_ints("axes") or range(len(before)))] = given
    if attributes.get_int("antialias", 0) and mode == "linear" and scales.min() < 1:
        raise NodeError(node, "shrinking with antialias is not supported.")
    aligned = attributes.get_string("coordinate_transformation_mode") == "align_corners"
    if aligned and not np.allclose(scales * before, after):
        raise NodeError(
            node,
            "ONNX and onnxruntime disagree on align_corners where a scale gives no whole size.",
            "Give the layer a size in place of a scale.",
        )
    picks = {}
    for axis in np.flatnonzero(scales != 1).tolist():
        at = _coordinates(node, before[axis], after[axis], scales[axis])
        picks[axis] = np.clip(_nearest(node, at) if mode == "nearest" else at, 0, before[axis] - 1)
    _pick(q, node, q.integer(node.inputs[0]), picks)


def _coordinates(node: ir.Node, before: int, after: int, scale: np.float32) -> Array:
    """In single precision, as onnxruntime has them, since ties decide the nearest pixel."""
    x = np.arange(after, dtype=np.float32)
    centred = (x + 0.5) / scale - 0.5
    modes = {
        "half_pixel": centred,
        "half_pixel_symmetric": centred + before / 2 * (1 - after / (scale * before)),
        "pytorch_half_pixel": centred * (after > 1),
        "align_corners": x * (before - 1) / max(after - 1, 1),
        "asymmetric": x / scale,
        "tf_half_pixel_for_nn": (x + 0.5) / scale,
    }
    return np.asarray(modes[choice(node, "coordinate_transformation_mode", *modes)])


def _nearest(node: ir.Node, at: Array) -> Array:
    modes = {
        "round_prefer_floor": np.ceil(at - 0.5),
        "round_prefer_ceil": np.floor(at + 0.5),
        "floor": np.floor(at),
        "ceil": np.ceil(at),
    }
    return np.asarray(modes[choice(node, "nearest_mode", *modes)])


RULES = {
    "Gather": Rule(_gather, "as output", "Constant indices."),
    "Pad": Rule(_pad, "as output", "Every mode. Zeros fold into the next convolution or pool."),
    "Resize": Rule(_resize, "as output", "Nearest and linear, with no cropping or antialias."),
}
