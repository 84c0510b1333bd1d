"""Convolutions and pools over several images, or in three dimensions, as ones over a single image.

Capsule layers do this when they put the kinds of capsule in the batch, or along a third axis.
"""

import math

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import window_pads
from capsc.ir.graph import Shape, activations, constant_of, shape_of
from capsc.ir.rewriting import Rewrite

WINDOWED = ("AveragePool", "Conv", "GlobalAveragePool", "GlobalMaxPool", "MaxPool")


def lower_window(node: ir.Node) -> None:
    """Lower a Conv or a pool that has a batch above 1, or three spatial axes."""
    x = activations(node)[0]
    shape, plain = shape_of(x), activations(node) == [node.inputs[0]] and len(node.outputs) == 1
    if not plain or len(shape) > 5 or (shape[0] == 1 and len(shape) < 5):
        return
    r = Rewrite(node)
    if node.op_type.startswith("Global"):
        op_type = "ReduceMax" if node.op_type == "GlobalMaxPool" else "ReduceMean"
        r.finish(r.reduce(op_type, x, range(2, len(shape))))
    elif node.op_type == "Conv":
        r.finish(_conv(r, node, x))
    else:
        r.finish(_pool(r, node, x))


def _pool(r: Rewrite, node: ir.Node, x: ir.Value) -> ir.Value:
    """The images become channels. A window in 3-D is one over each plane, then one across them."""
    sizes, counts = shape_of(x)[2:], shape_of(node.outputs[0])[2:]
    pads = window_pads(node, tuple(node.attributes.get_ints("kernel_shape", [])))

    def pooled(x: ir.Value, axes: slice, width: Shape = ()) -> ir.Value:
        """Pool along `axes`. `width` is the size of the later axes, flattened and not pooled."""
        settings = {
            name: each.value for name, each in node.attributes.items() if name != "auto_pad"
        }
        for name in {"dilations", "kernel_shape", "strides"} & settings.keys():
            settings[name] = [*settings[name][axes], *[1] * len(width)]
        settings["pads"] = np.pad(pads[:, axes], [(0, 0), (0, len(width))]).ravel().tolist()
        channels = math.prod(shape_of(x)) // math.prod((*sizes[axes], *width))
        image = r.reshape(x, (1, channels, *sizes[axes], *width))
        return r.add(node.op_type, [image], (1, channels, *counts[axes], *width), **settings)

    y = pooled(x, slice(-2, None))
    return y if len(sizes) < 3 else pooled(y, slice(1), (math.prod(counts[1:]),))


def _conv(r: Rewrite, node: ir.Node, x: ir.Value) -> ir.Value:
    """The images are padded, and stacked into a tall one. Rows that straddle two are dropped."""
    weights, attributes = np.asarray(constant_of(node.inputs[1])), node.attributes
    images, channels, *sizes = shape_of(x)
    _, outputs, *counts = shape_of(node.outputs[0])
    pads, ones = window_pads(node, weights.shape[2:]), [1] * len(sizes)
    strides, dilations = (
        list(attributes.get_ints(name, ones)) for name in ("strides", "dilations")
    )
    if len(sizes) == 3:  # each output plane is an image, whose channels hold the planes under it
        depth, planes = weights.shape[2], counts[0]
        taps = np.add.outer(np.arange(planes) * strides[0], np.arange(depth) * dilations[0])
        x = r.transpose(r.take(r.pad(x, 2, *pads[:, 0]), 2, taps), (0, 2, 1, 3, 4, 5))
        images, channels = images * planes, channels * depth
        weights = weights.reshape(outputs, -1, *weights.shape[3:])
    if len(sizes) == 1:
        weights, pads = weights[:, :, None], np.pad(pads, [(0, 0), (1, 0)])
    (height, width), (rows, columns), strides, dilations = (
        [1, *each][-2:] for each in (sizes, counts, strides, dilations)
    )
    (top, left), (bottom, right) = pads[:, -2:].tolist()
    span = (weights.shape[2] - 1) * dilations[0] + 1
    # Output rows for each image. The zeros below one image serve as those above the next.
    pitch = max(-(-(height + max(top, bottom)) // strides[0]), rows)
    x = r.reshape(x, (images, channels, height, width))
    x = r.transpose(r.pad(x, 2, top, pitch * strides[0] - top - height), (1, 0, 2, 3))
    tall = r.reshape(x, (1, channels, images * pitch * strides[0], width))
    y = r.add(
        "Conv",
        [tall, r.constant("weights", weights), *filter(None, node.inputs[2:])],
        (1, outputs, images * pitch, columns),
        group=attributes.get_int("group", 1),
        strides=strides,
        dilations=dilations,
        pads=[0, left, max(span - strides[0], 0), right],
    )
    y = r.take(r.reshape(y, (outputs, images, pitch, columns)), 2, np.arange(rows))
    y = r.reshape(y, (outputs, shape_of(node.outputs[0])[0], math.prod(counts)))
    return r.transpose(y, (1, 0, 2))
