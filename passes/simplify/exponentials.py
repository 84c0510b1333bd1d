"""Rewrite chains through an exponential, whose middle spans more than any 16-bit scale.

An exponential of raw scores, or a probability on its way to a logarithm, would lose all its small
values. Each rewrite computes the same from differences to the largest score. A function of one
tensor, such as Sigmoid then Log, needs none: it becomes a single table.
"""

import math
from typing import NamedTuple

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import attributes_of, reduced_axes
from capsc.ir.graph import activations, constant_of, shape_of
from capsc.ir.movement import MOVES, moved_positions
from capsc.ir.ops.copy import positions
from capsc.ir.ops.softmax import LONGEST
from capsc.ir.quantization import find_qparams
from capsc.ir.rewriting import Rewrite

_GUARDS = ("Add", "Clip", "Max", "Min", "Mul", "Relu", "Sub")
"""With single constants, these keep a probability from 0, as an epsilon or a clip does."""
_NEGLIGIBLE = 1e-5
"""An epsilon up to this changes nothing that 16 bits show, in a sum that is at least 1."""


class _Reduction(NamedTuple):
    x: ir.Value
    axes: tuple[int, ...]


def rewrite_exponentials(graph: ir.Graph) -> None:
    for node in list(graph):
        if node.op_type in ("Div", "Mul") and len(activations(node)) == 2:
            _spelled_softmax(node)
        elif node.op_type == "Log" and activations(node):
            is_of_sum = _made_by(activations(node)[0], "ReduceSum")
            (_log_of_sum if is_of_sum else _log_of_softmax)(node)


def _spelled_softmax(node: ir.Node) -> None:
    """exp(x) / Σ exp(x), with or without the largest x taken off first."""
    e, divisor = activations(node)
    if node.op_type == "Mul":
        e, divisor = (divisor, e) if _made_by(e, "Reciprocal") else (e, divisor)
        if not (reciprocal := _made_by(divisor, "Reciprocal")):
            return
        divisor = activations(reciprocal)[0]
    divisor, epsilon = _without_addend(divisor)
    exp, total = _made_by(e, "Exp"), _reduction(divisor, "ReduceSum")
    if not exp or not total or total.x is not e or shape_of(node.outputs[0]) != shape_of(e):
        return
    x, shape, first, last = activations(exp)[0], shape_of(e), total.axes[0], total.axes[-1]
    unshifted, size = _less_its_largest(x, total.axes), math.prod(shape[first : last + 1])
    if abs(epsilon) > (_NEGLIGIBLE if unshifted else 0):
        return
    if size == math.prod(shape[axis] for axis in total.axes) and size <= LONGEST:
        r, merged = Rewrite(node), (*shape[:first], size, *shape[last + 1 :])
        r.finish(r.add("Softmax", [r.reshape(unshifted or x, merged)], axis=first))


def _log_of_softmax(log: ir.Node) -> None:
    """log(guard(softmax(x))) = f(log_softmax(x)), where f is the table log(guard(exp(·)))."""
    path, value = list[ir.Node](), activations(log)[0]
    while (node := _made_by(value, *MOVES, *_GUARDS)) and (_is_move(node) or _is_guard(node)):
        path.insert(0, node)
        value = activations(node)[0]
    if not (softmax := _made_by(value, "Softmax")):
        return
    r = Rewrite(log)
    y = r.add("LogSoftmax", activations(softmax), **attributes_of(softmax))
    for node in filter(_is_move, path):
        inputs = [y, *node.inputs[1:]]
        y = r.add(node.op_type, inputs, shape_of(node.outputs[0]), **attributes_of(node))  # type: ignore[arg-type]
    if guards := [node for node in path if not _is_move(node)]:
        y = r.add("Exp", [y])
        for node in guards:
            inputs = [_operand(r, each, y) for each in node.inputs]
            y = r.add(node.op_type, inputs, shape_of(y))  # type: ignore[arg-type]
        y = r.add("Log", [y])
    r.finish(y)


def _log_of_sum(log: ir.Node) -> None:
    """log Σ exp(x) = m + log Σ exp(x − m), where m is the largest x."""
    total = _made_by(activations(log)[0], "ReduceSum")
    if not total or not (exp := _made_by(activations(total)[0], "Exp")):
        return
    x, axes = activations(exp)[0], reduced_axes(total)
    if not axes or _less_its_largest(x, axes):
        return
    r = Rewrite(log)
    r.finish(log_sum_exp(r, x, axes))


def log_sum_exp(r: Rewrite, x: ir.Value, axes: tuple[int, ...]) -> ir.Value:
    """Its exponentials lie from 0 to 1, and their sum is at least 1."""
    largest = r.reduce("ReduceMax", x, axes)
    total = r.reduce("ReduceSum", r.add("Exp", [r.add("Sub", [x, largest])]), axes)
    return r.add("Add", [r.add("Log", [total]), largest])


def _made_by(value: ir.Value, *op_types: str) -> ir.Node | None:
    """The producer of `value`, if it is one of those and the source did not quantize the result."""
    node = value.producer()
    if node is None or node.domain or node.op_type not in op_types or find_qparams(value):
        return None
    return node if activations(node) else None


def _is_move(node: ir.Node) -> bool:
    return node.op_type in MOVES and len(node.outputs) == len(activations(node)) == 1


def _is_guard(node: ir.Node) -> bool:
    constants = [array for value in node.inputs if (array := constant_of(value)) is not None]
    if node.op_type not in _GUARDS or any(array.size != 1 for array in constants):
        return False
    return [shape_of(x) for x in activations(node)] == [shape_of(node.outputs[0])]


def _operand(r: Rewrite, old: ir.Value | None, x: ir.Value) -> ir.Value | None:
    """For the copy of a guard that reads `x`: what stands for its input `old`."""
    if (array := constant_of(old)) is not None:
        return r.constant("guard", array.reshape(()))
    return None if old is None else x


def _without_addend(value: ir.Value) -> tuple[ir.Value, float]:
    if (add := _made_by(value, "Add")) and _is_guard(add):
        constants = (array for each in add.inputs if (array := constant_of(each)) is not None)
        return activations(add)[0], float(next(constants).item())
    return value, 0


def _reduction(value: ir.Value, op_type: str) -> _Reduction | None:
    """What `value` reduces, if it broadcasts each result back over the values that gave it."""
    index = positions(shape_of(value))
    while (move := _made_by(value, *MOVES)) and _is_move(move):
        index, value = moved_positions(move)[0].ravel()[index], activations(move)[0]
    if not (node := _made_by(value, op_type)) or not (axes := reduced_axes(node)):
        return None
    shape = shape_of(x := activations(node)[0])
    kept = positions(tuple(1 if axis in axes else size for axis, size in enumerate(shape)))
    try:
        is_aligned = np.array_equal(np.broadcast_to(index, shape), np.broadcast_to(kept, shape))
    except ValueError:
        return None
    return _Reduction(x, axes) if is_aligned else None


def _less_its_largest(value: ir.Value, axes: tuple[int, ...]) -> ir.Value | None:
    """x, if `value` is x less its maximum along `axes`."""
    if (sub := _made_by(value, "Sub")) and len(operands := activations(sub)) == 2:
        largest = _reduction(operands[1], "ReduceMax")
        if largest and largest.x is operands[0] and largest.axes == axes:
            return operands[0]
    return None
