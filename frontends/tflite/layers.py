"""Convolutions, pools, products and resizing. TFLite's images are NHWC, and ONNX's are NCHW."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.tflite.call import Call, Rule, copying
from capsc.ir.graph import shape_of

SAME, VALID = range(2)
"""The schema's Padding."""


def _image(call: Call, position: int = 0) -> ir.Value:
    if len(shape_of(x := call.input(position))) != 4:
        raise Unsupported(f"its input has shape {list(shape_of(x))}, which is not NHWC.")
    return call.values.channels_first(x)


def _finished(call: Call, y: ir.Value) -> ir.Value:
    return call.values.channels_last(call.activated(y))


def _strides(call: Call) -> list[int]:
    return _positive([call.option("stride_h"), call.option("stride_w")], "strides")


def _positive(sizes: list[int], what: str) -> list[int]:
    if min(sizes) < 1 or max(sizes) > limits.TENSOR_ELEMENTS:
        raise Unsupported(f"its {what} are {sizes}.")
    return sizes


def _pads(call: Call, sizes: Sequence[int], spans: Sequence[int]) -> list[int]:
    """[top, left, bottom, right]. SAME puts the odd one at the end."""
    if call.option("padding") == VALID:
        return list(call.option("explicit_pads") or [0] * 4)
    if call.option("padding") != SAME:
        raise Unsupported("its padding is neither SAME nor VALID.")
    totals = [
        max((size - 1) // stride * stride + span - size, 0)
        for size, span, stride in zip(sizes, spans, _strides(call), strict=True)
    ]
    return [total // 2 for total in totals] + [total - total // 2 for total in totals]


def _conv(order: list[int], call: Call) -> ir.Value:
    """`order` turns the filter into [outputs, inputs of a group, height, width]."""
    b, x = call.b, _image(call)
    weights = b("Transpose", call.input(1), perm=order)
    (_, channels, *sizes), (filters, depth, *kernel) = shape_of(x), shape_of(weights)
    if channels % depth or filters % (channels // depth):
        raise Unsupported(f"its filter does not fit {channels} channels.")
    dilations = [call.option(f"dilation_{axis}_factor") or 1 for axis in "hw"]
    _positive(dilations, "dilations")
    spans = [(size - 1) * dilation + 1 for size, dilation in zip(kernel, dilations, strict=True)]
    y = b(
        "Conv",
        x,
        weights,
        call.bias(2, call.tensor(0), call.tensor(1)),
        dilations=dilations,
        group=channels // depth,
        kernel_shape=kernel,
        pads=_pads(call, sizes, spans),
        strides=_strides(call),
    )
    return _finished(call, y)


def _transpose_conv(call: Call) -> ir.Value:
    """Its padding is that of the convolution from its result back to its input."""
    b, x, strides = call.b, _image(call, 2), _strides(call)
    weights = b("Transpose", call.input(1), perm=[3, 0, 1, 2])
    sizes, kernel = call.ints(0, "its output shape")[1:3], shape_of(weights)[2:]
    before = _pads(call, sizes, kernel)[:2]
    reach = (np.array(shape_of(x)[2:]) - 1) * strides + kernel
    after = (reach - before - sizes).tolist()
    y = b(
        "ConvTranspose",
        x,
        weights,
        call.bias(3, call.tensor(2), call.tensor(1)),
        output_padding=[max(-size, 0) for size in after],
        pads=before + [max(size, 0) for size in after],
        strides=strides,
    )
    return _finished(call, y)


def _pooled(op_type: str, call: Call, x: ir.Value) -> ir.Value:
    kernel = _positive([call.option("filter_height"), call.option("filter_width")], "window sizes")
    pads = _pads(call, shape_of(x)[2:], kernel)
    return call.b(op_type, x, kernel_shape=kernel, pads=pads, strides=_strides(call))


def _pool(op_type: str, call: Call) -> ir.Value:
    return _finished(call, _pooled(op_type, call, _image(call)))


def _l2_pool(call: Call) -> ir.Value:
    b, x = call.b, _image(call)
    return _finished(call, b("Sqrt", _pooled("AveragePool", call, b("Mul", x, x))))


def _fully_connected(call: Call) -> ir.Value:
    b, x, weights = call.b, call.input(0), call.input(1)
    if call.option("weights_format"):
        raise Unsupported("its weights are shuffled for one of TFLite's x86 and Arm kernels.")
    units, depth = shape_of(weights)
    rows = b("Reshape", x, b.ints(math.prod(shape_of(x)) // depth, depth))
    bias = call.bias(2, call.tensor(0), call.tensor(1))
    y = call.activated(b("Gemm", rows, weights, bias, transB=1))
    return b("Reshape", y, b.ints(*shape_of(x)[:-1], units)) if call.option("keep_num_dims") else y


def _batch_matmul(call: Call) -> ir.Value:
    operands = call.inputs()
    for at, option in enumerate(("adj_x", "adj_y")):
        if call.option(option):
            *batch, rows, columns = range(len(shape_of(operands[at])))
            operands[at] = call.b("Transpose", operands[at], perm=[*batch, columns, rows])
    return call.b("MatMul", *operands)


def _resize(call: Call, **attributes: str) -> ir.Value:
    x = _image(call)
    sizes = call.b.ints(*shape_of(x)[:2], *_positive(call.ints(1, "its size"), "sizes"))
    return call.values.channels_last(call.b("Resize", x, None, None, sizes, **attributes))


def _resize_bilinear(call: Call) -> ir.Value:
    if call.option("align_corners"):
        coordinates = "align_corners"
    else:
        coordinates = "half_pixel" if call.option("half_pixel_centers") else "asymmetric"
    return _resize(call, mode="linear", coordinate_transformation_mode=coordinates)


def _resize_nearest(call: Call) -> ir.Value:
    """Runtimes break ties differently, so all but a whole enlargement is spelt out as indices."""
    x, aligned = call.input(0), call.option("align_corners")
    sizes = list(zip(shape_of(x)[1:3], _positive(call.ints(1, "its size"), "sizes"), strict=True))
    if not aligned and all(new % old == 0 for old, new in sizes):
        return _resize(call, coordinate_transformation_mode="asymmetric", nearest_mode="floor")
    for axis, (old, new) in enumerate(sizes, 1):
        step = np.float32((old - 1) / (new - 1) if aligned and new > 1 else old / new)
        places = (np.arange(new, dtype=np.float32) + call.option("half_pixel_centers") / 2) * step
        indices = np.minimum(np.floor(places + aligned / 2), old - 1).astype(np.int64)
        x = call.b("Gather", x, call.b.constant(indices), axis=axis)
    return x


def _local_response_normalization(call: Call) -> ir.Value:
    """ONNX's alpha multiplies the mean of the squares, and TFLite's their sum."""
    size = 2 * call.option("radius") + 1
    alpha, beta, bias = (float(call.option(name)) for name in ("alpha", "beta", "bias"))
    y = call.b("LRN", _image(call), alpha=alpha * size, beta=beta, bias=bias, size=size)
    return call.values.channels_last(y)


RULES: dict[str, Rule] = {
    "AVERAGE_POOL_2D": copying(partial(_pool, "AveragePool")),
    "BATCH_MATMUL": _batch_matmul,
    "CONV_2D": partial(_conv, [0, 3, 1, 2]),
    "DEPTHWISE_CONV_2D": partial(_conv, [3, 0, 1, 2]),
    "FULLY_CONNECTED": _fully_connected,
    "L2_POOL_2D": _l2_pool,
    "LOCAL_RESPONSE_NORMALIZATION": _local_response_normalization,
    "MAX_POOL_2D": copying(partial(_pool, "MaxPool")),
    "RESIZE_BILINEAR": copying(_resize_bilinear),
    "RESIZE_NEAREST_NEIGHBOR": copying(_resize_nearest),
    "TRANSPOSE_CONV": _transpose_conv,
}
