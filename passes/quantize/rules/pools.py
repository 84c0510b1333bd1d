"""Rules for pooling."""

import math
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import reduced_axes
from capsc.ir.builder import qparams
from capsc.ir.errors import NodeError
from capsc.ir.graph import Shape, activations, shape_of
from capsc.ir.ops import QAveragePool, QMaxPool
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import find_qparams
from capsc.passes.quantize.qparams import NARROW_BITS, widen
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rules.linear import TOO_MANY_AXES, as_image, define_image, geometry
from capsc.passes.quantize.rules.moves import requantized

_MOST_WIDE_TAPS = 1 << 15


def _windows(node: ir.Node, image: Shape) -> tuple[QMaxPool, Shape]:
    """The windows of `node`, and the bounds of its input with the padding that it declares.

    With `ceil_mode`, the last windows reach beyond those bounds.
    """
    size = tuple(node.attributes.get_ints("kernel_shape") or shape_of(activations(node)[0])[2:])
    op = QMaxPool(size=(1, *size)[-2:], **geometry(node, size))
    top, left, bottom, right = op.pads
    counts = (1, *shape_of(node.outputs[0])[2:])[-2:]
    ends = [(counts[a] - 1) * op.strides[a] + op.span(a) - op.pads[a] for a in (0, 1)]
    op = replace(op, pads=(top, left, ends[0] - image[1], ends[1] - image[2]))
    if not op.taps_within((0, 0, *image[1:3]), image).all():
        raise NodeError(node, "one of its windows holds nothing but padding.")
    return op, (-top, -left, image[1] + bottom, image[2] + right)


def _maximum(q: Quantizer, node: ir.Node, x: ir.Value, op: QMaxPool) -> ir.Value:
    y = q.add(node, replace(op, bits=qparams(x).bits), [x], qparams(x))
    return requantized(q, node, y, find_qparams(node.outputs[0]) or qparams(x))


def _average(
    q: Quantizer, node: ir.Node, x: ir.Value, windows: QMaxPool, counted: Shape
) -> tuple[ir.Value, ir.Value]:
    """The float tensor that the average gives, after any fused clamp, and its integer form."""
    divisors, result = windows.taps_within(counted, shape_of(x)), q.result(node)
    source = qparams(x)
    if source.offset:  # a mean keeps it, and so needs no bias
        wider = result.qparams.bits > source.bits
        result = replace(result, qparams=widen(source, result.qparams.bits) if wider else source)
    least, most = int(divisors.min()), int(divisors.max())
    table = np.maximum(np.arange(1, most + 1), least) if least < most else most
    op = QAveragePool(
        size=windows.size,
        strides=windows.strides,
        dilations=windows.dilations,
        pads=windows.pads,
        counted=counted if least < most else (),
        input_zero_point=source.centred.zero_point,
        **result.centred.requantization(source.scale / table, source.span * most),
    )
    return result.value, q.add(node, op, [x], result.qparams)


def _max_pool(q: Quantizer, node: ir.Node) -> None:
    if len(node.outputs) > 1:
        raise NodeError(node, "its second output, the indices, is not supported.")
    x = _image(q, node)
    define_image(q, node.outputs[0], _maximum(q, node, x, _windows(node, shape_of(x))[0]))


def _average_pool(q: Quantizer, node: ir.Node) -> None:
    x = _image(q, node)
    windows, padded = _windows(node, shape_of(x))
    with_pads = node.attributes.get_int("count_include_pad", 0)
    define_image(
        q, *_average(q, node, x, windows, padded if with_pads else (0, 0, *shape_of(x)[1:3]))
    )


def _image(q: Quantizer, node: ir.Node) -> ir.Value:
    if len(shape_of(activations(node)[0])) > 4:
        raise NodeError(node, TOO_MANY_AXES)
    return as_image(q, _features(q, node))


def _features(q: Quantizer, node: ir.Node) -> ir.Value:
    """The input of a pool, in 8 bits if 32 could not hold the sum of a window of 16-bit values."""
    pixels = math.prod(shape_of(activations(node)[0])) // math.prod(shape_of(node.outputs[0]))
    taps = math.prod(node.attributes.get_ints("kernel_shape", [pixels]))
    if "Max" not in node.op_type and taps > _MOST_WIDE_TAPS:
        return q.integer(node.inputs[0], NARROW_BITS)
    return q.features(node)


def is_global_pool(node: ir.Node) -> bool:
    """Whether `node` is a mean or a maximum over the height and width of one image."""
    if node.op_type not in ("ReduceMax", "ReduceMean") or len(activations(node)) > 1:
        return False
    shape = shape_of(activations(node)[0])
    return len(shape) == 4 and shape[0] == 1 and reduced_axes(node) in ((1, 2), (2, 3))


def _reduce_image(q: Quantizer, node: ir.Node) -> None:
    x = _features(q, node)
    x = as_image(q, x) if reduced_axes(node) == (2, 3) else q.move(x, positions(shape_of(x)))
    windows = QMaxPool(size=shape_of(x)[1:3])
    if node.op_type == "ReduceMax":
        q.define(node.outputs[0], _maximum(q, node, x, windows))
    else:
        q.define(*_average(q, node, x, windows, (0, 0, *windows.size)))


GLOBAL_POOL = Rule(_reduce_image, "either")

_WINDOWS = "1-D to 3-D, with `ceil_mode`, dilations and any padding."
RULES = {
    "AveragePool": Rule(_average_pool, "either", f"{_WINDOWS} Either `count_include_pad`."),
    "GlobalAveragePool": Rule(_average_pool, "either", "1-D to 3-D."),
    "GlobalMaxPool": Rule(_max_pool, "either", "1-D to 3-D."),
    "MaxPool": Rule(_max_pool, "either", f"{_WINDOWS} No indices."),
}
