"""QOperator nodes, onnxruntime's too, as DequantizeLinear, a float op, QuantizeLinear."""

from collections.abc import Callable
from functools import partial

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx import opsets
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Attributes, Unsupported, known
from capsc.ir.graph import shape_of
from capsc.ir.graph_builder import Operands

CONTRIB = "com.microsoft"
_MOST_INPUTS = 9  # those of QLinearConv, QGemm and QLinearWhere
Rule = Callable[[FoldingBuilder, Operands, Attributes], ir.Value]


def handles(domain: str, op_type: str) -> bool:
    return op_type in (_CONTRIB if domain == CONTRIB else () if domain else _STANDARD)


def restate(b: FoldingBuilder, op_type: str, inputs: Operands, attributes: Attributes) -> ir.Value:
    """Add a QOperator node as QDQ. Optional inputs left off the end reach its rule as None."""
    if op_type != "QLinearConcat":
        inputs = [*inputs, *[None] * _MOST_INPUTS]
    return _CONTRIB[op_type](b, inputs, attributes)


def _dequantized(b: FoldingBuilder, triple: Operands, axis: int = 0) -> ir.Value:
    """Dequantize the operands (integers, scale, zero point)."""
    return b("DequantizeLinear", *triple, axis=axis)


def _quantized(b: FoldingBuilder, y: ir.Value, pair: Operands, like: ir.Value | None) -> ir.Value:
    """Quantize `y` with (scale, zero point). With no zero point, to the type of `like`."""
    assert like is not None and like.dtype is not None
    scale, zero_point = pair
    return b("QuantizeLinear", y, scale, zero_point or b.constant(np.zeros((), like.dtype.numpy())))


def _bias(b: FoldingBuilder, bias: ir.Value | None, *scales: ir.Value | None) -> ir.Value | None:
    """Dequantize an int32 bias, whose scale is that of the input times that of the weights."""
    if bias is None:
        return None
    x, w = (known(scale, "its scale").astype(np.float64).ravel() for scale in scales)
    return b.constant(known(bias, "its bias") * x * w)


def _channels_first(
    b: FoldingBuilder, x: ir.Value, attributes: Attributes, apply: Callable[[ir.Value], ir.Value]
) -> ir.Value:
    if not attributes.pop("channels_last", 0):
        return apply(x)
    rank = len(shape_of(x))
    y = apply(b("Transpose", x, perm=[0, rank - 1, *range(1, rank - 1)]))
    return b("Transpose", y, perm=[0, *range(2, rank), 1])


def _conv(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    x, x_scale, x_zero, w, w_scale, w_zero, y_scale, y_zero, bias = inputs[:9]
    constants = [_dequantized(b, [w, w_scale, w_zero]), _bias(b, bias, x_scale, w_scale)]
    real = _dequantized(b, [x, x_scale, x_zero])
    y = _channels_first(b, real, attributes, lambda x: b("Conv", x, *constants, **attributes))
    return _quantized(b, y, [y_scale, y_zero], x)


def _gemm(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    """Its alpha multiplies the bias too. With no output scale, its result is float."""
    x, x_scale, x_zero, w, w_scale, w_zero, bias, y_scale, y_zero = inputs[:9]
    weights = _dequantized(b, [w, w_scale, w_zero], axis=0 if attributes.get("transB") else 1)
    bias, beta = _bias(b, bias, x_scale, w_scale), attributes.get("alpha", 1.0)
    y = b("Gemm", _dequantized(b, [x, x_scale, x_zero]), weights, bias, beta=beta, **attributes)
    return y if y_scale is None else _quantized(b, y, [y_scale, y_zero], x)


def _binary(op_type: str, b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    y = b(op_type, _dequantized(b, inputs[:3]), _dequantized(b, inputs[3:6], axis=-1))
    return _quantized(b, y, inputs[6:8], inputs[0])


def _unary(op_type: str, b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    opset = attributes.pop("opset", 13)

    def apply(x: ir.Value) -> ir.Value:
        return opsets.convert(b, op_type, [x], attributes, 1, opset)[0]

    y = _channels_first(b, _dequantized(b, inputs[:3]), attributes, apply)
    return _quantized(b, y, inputs[3:5], inputs[0])


def _softmax(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    return _unary("Softmax", b, inputs, {"axis": -1} | attributes)


def _concat(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    parts = [_dequantized(b, inputs[at : at + 3]) for at in range(2, len(inputs), 3)]
    return _quantized(b, b("Concat", *parts, **attributes), inputs[:2], inputs[2])


def _where(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    y = b("Where", inputs[0], _dequantized(b, inputs[1:4]), _dequantized(b, inputs[4:7]))
    return _quantized(b, y, inputs[7:9], inputs[1])


def _dynamic_matmul(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    y = b("MatMul", inputs[0], _dequantized(b, inputs[1:4], axis=-1))
    return y if inputs[4] is None else b("Add", y, inputs[4])


def _matmul_to_float(b: FoldingBuilder, inputs: Operands, attributes: Attributes) -> ir.Value:
    x, weights, x_scale, scale, x_zero_point, zero_point, bias = inputs[:7]
    real = _dequantized(b, [x, x_scale, x_zero_point])
    return _dynamic_matmul(b, [real, weights, scale, zero_point, bias], attributes)


def _as_standard(
    op_type: str, b: FoldingBuilder, inputs: Operands, attributes: Attributes
) -> ir.Value:
    if set(attributes) - {"axis"}:
        raise Unsupported("it has an attribute that capsc does not know.")
    return b(op_type, *inputs[:3], **attributes)


_STANDARD: dict[str, Rule] = {"QLinearConv": _conv, "QLinearMatMul": partial(_binary, "MatMul")}
_UNARY = ("AveragePool", "GlobalAveragePool", "LeakyRelu", "ReduceMean", "Sigmoid")
_CONTRIB: dict[str, Rule] = {
    **_STANDARD,
    **{f"QLinear{op_type}": partial(_binary, op_type) for op_type in ("Add", "Mul")},
    **{f"QLinear{op_type}": partial(_unary, op_type) for op_type in _UNARY},
    "DequantizeLinear": partial(_as_standard, "DequantizeLinear"),
    "DynamicQuantizeMatMul": _dynamic_matmul,
    "MatMulIntegerToFloat": _matmul_to_float,
    "QGemm": _gemm,
    "QLinearConcat": _concat,
    "QLinearSoftmax": _softmax,
    "QLinearWhere": _where,
    "QuantizeLinear": partial(_as_standard, "QuantizeLinear"),
}
