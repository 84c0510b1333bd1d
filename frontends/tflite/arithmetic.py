"""Elementwise operators, reductions and normalisations."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.tflite.call import Call, Rule
from capsc.frontends.tflite.values import affine_of, element_type
from capsc.ir.graph import dtype_of, shape_of

Formula = Callable[..., ir.Value]
"""Takes the call, then a value for each input."""


def _elementwise(formula: Formula, call: Call) -> ir.Value:
    """Stays in NCHW between convolutions, where the operands allow it."""
    b, values, operands = call.b, call.values, call.inputs()
    computed = [x for at, x in enumerate(operands) if call.tensor(at).content is None]
    fits = all(len(shape_of(x)) <= 4 for x in operands)
    if not (computed and fits and all(map(values.has_channels_first, computed))):
        return call.activated(formula(call, *operands))
    operands = [
        values.channels_first(b.reshape(x, (1, 1, 1, 1, *shape_of(x))[-4:])) if shape_of(x) else x
        for x in operands
    ]
    return values.channels_last(call.activated(formula(call, *operands)))


def _onnx(op_type: str) -> Formula:
    return lambda call, *operands: call.b(op_type, *operands)


def _cast(call: Call, x: ir.Value, dtype: np.dtype[np.generic]) -> ir.Value:
    return call.b("Cast", x, to=int(ir.DataType.from_numpy(dtype)))


def _in_float(formula: Formula) -> Formula:
    """Integers, which are sizes, are divided as floats: dividing one by 0 would end the process."""

    def apply(call: Call, *operands: ir.Value) -> ir.Value:
        floats = (_cast(call, x, np.dtype(np.float32)) for x in operands)
        return _cast(call, formula(call, *floats), dtype_of(operands[0]))

    return apply


def _floor_div(call: Call, x: ir.Value, y: ir.Value) -> ir.Value:
    return call.b("Floor", call.b("Div", x, y))


def _floor_mod(call: Call, x: ir.Value, y: ir.Value) -> ir.Value:
    return call.b("Sub", x, call.b("Mul", _floor_div(call, x, y), y))


def _squared_difference(call: Call, x: ir.Value, y: ir.Value) -> ir.Value:
    """The file has no scale for the difference, but that of the square bounds it."""
    difference = call.b("Sub", x, y)
    if affine := affine_of(call.result):
        largest = math.sqrt(affine.range[1])
        difference = call.clip(difference, -largest, largest)
    return call.b("Mul", difference, difference)


def _gelu(call: Call, x: ir.Value) -> ir.Value:
    return call.b("Gelu", x, approximate="tanh" if call.option("approximate") else "none")


_SAME_IN_ONNX = {
    **{name.upper(): name for name in ("Abs", "Add", "Ceil", "Cos", "Elu", "Equal", "Exp")},
    **{name.upper(): name for name in ("Floor", "Greater", "Less", "Log", "Mul", "Neg", "Pow")},
    **{name.upper(): name for name in ("Relu", "Round", "Sign", "Sin", "Sqrt", "Sub", "Tanh")},
    **{f"LOGICAL_{name.upper()}": name for name in ("And", "Not", "Or")},
    "ADD_N": "Sum",
    "GREATER_EQUAL": "GreaterOrEqual",
    "HARD_SWISH": "HardSwish",
    "LESS_EQUAL": "LessOrEqual",
    "LOGISTIC": "Sigmoid",
    "MAXIMUM": "Max",
    "MINIMUM": "Min",
    "PRELU": "PRelu",
    "SELECT_V2": "Where",
}
_FORMULAS: dict[str, Formula] = {
    **{kind: _onnx(op_type) for kind, op_type in _SAME_IN_ONNX.items()},
    "DIV": _in_float(_onnx("Div")),
    "FLOOR_DIV": _in_float(_floor_div),
    "FLOOR_MOD": _in_float(_floor_mod),
    "GELU": _gelu,
    "LEAKY_RELU": lambda call, x: call.b("LeakyRelu", x, alpha=float(call.option("alpha"))),
    "NOT_EQUAL": lambda call, x, y: call.b("Not", call.b("Equal", x, y)),
    "RELU6": lambda call, x: call.clip(x, 0, 6),
    "RELU_0_TO_1": lambda call, x: call.clip(x, 0, 1),
    "RELU_N1_TO_1": lambda call, x: call.clip(x, -1, 1),
    "RSQRT": lambda call, x: call.b("Reciprocal", call.b("Sqrt", x)),
    "SQUARE": lambda call, x: call.b("Mul", x, x),
    "SQUARED_DIFFERENCE": _squared_difference,
}


def _convert(call: Call) -> ir.Value:
    """CAST converts the stored integers, and takes no notice of a scale."""
    b, x = call.b, call.input(0)
    if call.result.quantization:
        raise Unsupported("its result has a scale, which a cast does not apply.")
    if affine := affine_of(call.tensor(0)):
        x = b("Add", b("Div", x, b.constant(affine.scale)), b.constant(float(affine.zero_point)))
    return _cast(call, x, element_type(call.result))


def _select(call: Call) -> ir.Value:
    """Unlike SELECT_V2's, a condition of one axis chooses along the first."""
    condition, chosen, other = call.inputs()
    shape = shape_of(condition) + (1,) * (len(shape_of(chosen)) - len(shape_of(condition)))
    return call.b("Where", call.b.reshape(condition, shape), chosen, other)


def _reduce(op_type: str, call: Call) -> ir.Value:
    x = call.input(0)
    axes = sorted({call.axis(axis) for axis in call.ints(1, "its axes")})
    keep = int(call.option("keep_dims"))
    return call.b(op_type, x, call.b.ints(*axes), keepdims=keep) if axes else x


def _arg(op_type: str, call: Call) -> ir.Value:
    (axis,) = call.ints(1, "its axis")
    return call.b(op_type, call.input(0), axis=call.axis(axis), keepdims=0)


def _softmax(call: Call) -> ir.Value:
    b, x, beta = call.b, call.input(0), float(call.option("beta"))
    return b("Softmax", x if beta == 1 else b("Mul", x, b.constant(beta)), axis=-1)


def _cumsum(call: Call) -> ir.Value:
    """A product with a triangle of ones."""
    b, x = call.b, call.input(0)
    (axis,) = map(call.axis, call.ints(1, "its axis"))
    size, order = shape_of(x)[axis], list(range(len(shape_of(x))))
    limits.check_tensor(call.result.name, (size, size))
    ones = np.tri(size, k=-int(call.option("exclusive")), dtype=dtype_of(x))
    order[axis], order[-1] = order[-1], order[axis]
    triangle = b.constant(ones if call.option("reverse") else ones.T)
    return b("Transpose", b("MatMul", b("Transpose", x, perm=order), triangle), perm=order)


RULES: dict[str, Rule] = {
    **{kind: partial(_elementwise, formula) for kind, formula in _FORMULAS.items()},
    "ARG_MAX": partial(_arg, "ArgMax"),
    "ARG_MIN": partial(_arg, "ArgMin"),
    "CAST": _convert,
    "CUMSUM": _cumsum,
    "DEQUANTIZE": lambda call: call.input(0),
    "L2_NORMALIZATION": lambda call: call.activated(call.b("LpNormalization", call.input(0))),
    "LOG_SOFTMAX": lambda call: call.b("LogSoftmax", call.input(0), axis=-1),
    "MEAN": partial(_reduce, "ReduceMean"),
    "QUANTIZE": lambda call: call.input(0),
    "REDUCE_ALL": partial(_reduce, "ReduceMin"),
    "REDUCE_ANY": partial(_reduce, "ReduceMax"),
    "REDUCE_MAX": partial(_reduce, "ReduceMax"),
    "REDUCE_MIN": partial(_reduce, "ReduceMin"),
    "REDUCE_PROD": partial(_reduce, "ReduceProd"),
    "SELECT": _select,
    "SOFTMAX": _softmax,
    "SUM": partial(_reduce, "ReduceSum"),
}
