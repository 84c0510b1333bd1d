"""Recognising a softmax that is spelled out: max, exp, sum and divide, or exp of its logarithm."""

import math

import onnx_ir as ir

from capsc.frontends.capsules.layout import VIEWS, behind, operand, positions, size_of, view_index
from capsc.frontends.capsules.splice import Splice
from capsc.ir.attributes import reduced_axes
from capsc.ir.graph import activations, constant_of, shape_of

_SPREAD = VIEWS | {"Expand", "Tile"}
_NEGLIGIBLE = 1e-5
"""An ε in the denominator up to this is ignored: after subtracting the maximum, the sum is ≥ 1."""


def fuse_softmaxes(graph: ir.Graph) -> None:
    for node in list(graph):
        if node.graph is None or (found := _from_logarithm(node) or _from_quotient(node)) is None:
            continue
        logits, axes = found
        shape = shape_of(logits)
        if not axes or size_of(logits) != size_of(node.outputs[0]):
            continue
        splice = Splice(logits, node.outputs[0])
        first, last = axes[0], axes[-1] + 1
        merged = (*shape[:first], math.prod(shape[first:last]), *shape[last:])
        splice.reshape(merged)
        splice.standard("Softmax", merged, axis=first)
        exp = node.op_type == "Exp"
        splice.arrange(view_index(operand(node)) if exp else positions(node.outputs[0]))
        splice.commit(unit=0.1)


def _made_by(value: ir.Value, *op_types: str) -> ir.Node | None:
    node = behind(value, _SPREAD).producer()
    return node if node is not None and node.op_type in op_types else None


def _from_logarithm(node: ir.Node) -> tuple[ir.Value, tuple[int, ...]] | None:
    """The logits and axes, if `node` is the exponential of a log-softmax."""
    log = behind(operand(node)).producer() if node.op_type == "Exp" else None
    if log is None or log.op_type not in ("LogSoftmax", "Sub"):
        return None
    logits = operand(log)
    if log.op_type == "LogSoftmax":
        return logits, (log.attributes.get_int("axis", -1) % len(shape_of(logits)),)
    total = _made_by(operand(log, 1), "ReduceLogSumExp")
    return (logits, reduced_axes(total)) if total and operand(total) is logits else None


def _from_quotient(node: ir.Node) -> tuple[ir.Value, tuple[int, ...]] | None:
    """The logits and axes, if `node` is exp(x) / Σ exp(x)."""
    for numerator, denominator in _quotients(node):
        if (exp := numerator.producer()) is None or exp.op_type != "Exp":
            continue
        logits = _unshifted(operand(exp))
        if logits is not operand(exp):
            denominator = _without_epsilon(denominator)
        if (total := _made_by(denominator, "ReduceSum")) and operand(total) is numerator:
            return logits, reduced_axes(total)
    return None


def _quotients(node: ir.Node) -> list[tuple[ir.Value, ir.Value]]:
    if node.op_type not in ("Div", "Mul"):
        return []
    a, b = operand(node), operand(node, 1)
    if node.op_type == "Div":
        return [(a, b)]
    inverses = [(a, _made_by(b, "Reciprocal")), (b, _made_by(a, "Reciprocal"))]
    return [(numerator, operand(inverse)) for numerator, inverse in inverses if inverse]


def _unshifted(x: ir.Value) -> ir.Value:
    """The a of a − max(a), or else `x`."""
    if (shift := x.producer()) is not None and shift.op_type == "Sub":
        maximum = _made_by(operand(shift, 1), "ReduceMax")
        if maximum and operand(maximum) is operand(shift):
            return operand(shift)
    return x


def _without_epsilon(x: ir.Value) -> ir.Value:
    if (add := _made_by(x, "Add")) is not None:
        for term in map(constant_of, add.inputs):
            if term is not None and abs(term).max() <= _NEGLIGIBLE:
                return activations(add)[0]
    return x
