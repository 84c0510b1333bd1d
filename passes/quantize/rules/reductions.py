"""Rules for reductions and for products of matrices that are not dense layers."""

import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import reduced_axes
from capsc.ir.builder import qparams
from capsc.ir.einsum import explicit_terms
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.ops import QArgMax, QLength, QReduce, QSoftmax
from capsc.ir.ops.broadcast import Fold
from capsc.ir.ops.copy import positions
from capsc.ir.ops.softmax import LONGEST
from capsc.ir.quantization import QuantParams
from capsc.passes.quantize.quantizer import Quantizer, Rule
from capsc.passes.quantize.rules.capsules import largest_square_sum
from capsc.passes.quantize.rules.operands import Arrange, Operand, operand, split

_GUARD_BITS = 12
"""A 64-bit sum keeps so many bits below the output's step: with a 16-bit output, 28 in all."""


def reduce(
    q: Quantizer,
    node: ir.Node,
    operands: Sequence[Operand],
    axes: tuple[int, ...],
    fold: Fold = "sum",
    factor: float = 1,
) -> None:
    """Define the result of `node` as factor · fold(product of the operands)."""
    inputs, fields = split(sorted(operands, key=lambda each: each.is_constant))
    result, unit = q.result(node), factor * math.prod(each.qparams.scale for each in operands)
    drop = min(max(math.floor(math.log2(result.qparams.scale / unit)) - _GUARD_BITS, 0), 62)
    op = QReduce(
        fold=fold, axes=axes, drop=drop, **fields, **result.requantization(unit * 2**drop, 1)
    )
    q.define(result.value, q.add(node, op, inputs, result.qparams))


def _reduce(q: Quantizer, node: ir.Node) -> None:
    x, axes = operand(q, node.inputs[0], np.asarray), reduced_axes(node)
    count = math.prod(shape_of(activations(node)[0])[axis] for axis in axes)
    folds: dict[str, Fold] = {"ReduceMax": "max", "ReduceMin": "min"}
    operands = [x, x] if node.op_type == "ReduceSumSquare" else [x]
    factor = 1 / count if node.op_type == "ReduceMean" else 1
    reduce(q, node, operands, axes, folds.get(node.op_type, "sum"), factor)


def _axes_last(q: Quantizer, x: ir.Value, axes: Sequence[int]) -> ir.Value:
    return q.move(x, np.moveaxis(positions(shape_of(x)), axes, range(-len(axes), 0)))


def _norm(q: Quantizer, node: ir.Node) -> None:
    x, axes, result = q.integer(node.inputs[0], 16), reduced_axes(node), q.result(node)
    size = math.prod(shape_of(x)[axis] for axis in axes)
    longest = math.isqrt(largest_square_sum(x, size))
    op = QLength(size=size, **result.requantization(qparams(x).scale, longest))
    q.define(result.value, q.add(node, op, [_axes_last(q, x, axes)], result.qparams))


def _softmax(q: Quantizer, node: ir.Node) -> None:
    axis, log = node.attributes.get_int("axis", -1), node.op_type == "LogSoftmax"
    x, result = _axes_last(q, q.integer(node.inputs[0]), [axis]), q.result(node)
    if (size := shape_of(x)[-1]) > LONGEST:
        raise NodeError(node, f"it runs over {size} values, and the most is {LONGEST}.")
    slope = min(qparams(x).scale / math.log(2) * 2**16, 2**29)
    shift = min(30 - math.frexp(slope)[1], 62)
    requantization = result.requantization(math.log(2) / 2**16 if log else 2**-24, 1)
    op = QSoftmax(
        size=size, slope=round(slope * 2**shift), slope_shift=shift, log=int(log), **requantization
    )
    y = q.add(node, op, [x], result.qparams)
    q.define(result.value, y, np.moveaxis(positions(shape_of(y)), -1, axis))


def _argmax(q: Quantizer, node: ir.Node) -> None:
    x = _axes_last(q, q.integer(node.inputs[0]), [node.attributes.get_int("axis", 0)])
    if (size := shape_of(x)[-1]) > 256:
        raise NodeError(node, f"it chooses among {size} values, and an int8 output holds 256.")
    params = QuantParams(1.0, 0 if size <= 128 else -128)
    sign, last = (
        1 if node.op_type == "ArgMax" else -1,
        node.attributes.get_int("select_last_index", 0),
    )
    op = QArgMax(sign=sign, last=int(bool(last)), zero_point=params.zero_point)
    q.define(node.outputs[0], q.add(node, op, [x], params))


def _contract(q: Quantizer, node: ir.Node, terms: Sequence[str], output: str) -> None:
    """An Einsum with a letter for every axis."""
    letters = "".join(dict.fromkeys(output + "".join(terms)))

    def arrange(term: str) -> Arrange:
        def spread(array: Array) -> Array:
            own = "".join(letter for letter in letters if letter in term)
            absent = [axis for axis, letter in enumerate(letters) if letter not in term]
            return np.expand_dims(np.einsum(f"{term}->{own}", array), absent)

        return spread

    operands = [operand(q, x, arrange(term)) for x, term in zip(node.inputs, terms, strict=True)]
    reduce(q, node, operands, tuple(range(len(output), len(letters))))


def _ranks(node: ir.Node) -> list[int]:
    return [len(shape_of(value)) for value in node.inputs if value is not None]


def _einsum(q: Quantizer, node: ir.Node, equation: str = "") -> None:
    equation = equation or node.attributes.get_string("equation", "")
    if len(node.inputs) > 2:
        raise NodeError(node, "it has more than two inputs.", "Write it as several products.")
    _contract(q, node, *explicit_terms(equation, _ranks(node)))


def _matmul(q: Quantizer, node: ir.Node) -> None:
    rows, columns = ("" if rank == 1 else c for rank, c in zip(_ranks(node), "mn", strict=True))
    _einsum(q, node, f"...{rows}k,...k{columns}->...{rows}{columns}")


_REDUCTIONS = ("ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum", "ReduceSumSquare")
_INDEX = "Up to 256 choices. The output has scale 1, and beyond 128 choices zero point -128."
RULES = dict.fromkeys(_REDUCTIONS, Rule(_reduce, "int16", "Any constant axes.")) | {
    "ArgMax": Rule(_argmax, "int16", _INDEX),
    "ArgMin": Rule(_argmax, "int16", _INDEX),
    "Einsum": Rule(_einsum, "int16", "With three or more inputs, it becomes Einsums of two."),
    "LogSoftmax": Rule(_softmax, "int16", "Any axis."),
    "MatMul": Rule(_matmul, "int16", "Batched. With one constant matrix on the right, a Gemm."),
    "ReduceL2": Rule(_norm, "int16", "Any constant axes."),
    "Softmax": Rule(_softmax, "int16", "Any axis."),
}
