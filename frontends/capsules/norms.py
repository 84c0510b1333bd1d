"""Following a tensor s through the graph, for as long as what is computed depends on its norms.

With q the sum of squares of each capsule of s, a value is tracked if it is `s · f(q)` or `f(q)`
in some layout, or on the way there. Each f is kept as the source's own arithmetic.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import onnx_ir as ir

from capsc.frontends.capsules import formulas
from capsc.frontends.capsules.layout import VIEWS, behind, moved, positions
from capsc.ir import gain
from capsc.ir.attributes import reduced_axes
from capsc.ir.graph import Array, activations, constant_of, shape_of

_REDUCTIONS = {
    ("ReduceL2", "scaled"): "sqrt(q)",
    ("ReduceMean", "square"): "q / {size}",
    ("ReduceSum", "square"): "q",
    ("ReduceSumSquare", "scaled"): "q",
}
_TESTS = {
    "Equal": np.equal,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
}
_POSITIVE = np.logspace(-11, 20, 125)
"""The values of q at which comparisons are tried. A shorter capsule quantizes to zero."""
_MAX_EPSILON = 1e-6
"""The largest ε for which s + ε counts as s."""
_MAX_FORMULA = 500
"""Characters in a formula. Its text can double at each node, and no real squash nears this."""

Kind = Literal["scaled", "absolute", "square", "raised", "gain", "number", "true", "false"]


@dataclass(frozen=True)
class Term:
    """What one value of the graph holds, in terms of s and a formula `f`.

    By `kind`: scaled is s · f(q), absolute |s|, square s², raised s² + f, gain f(q) and number a
    constant f. True and false are comparisons that have that result unless s = 0.
    """

    kind: Kind
    f: str
    index: Array
    """For each element, its position in s or, for a gain, the number of its capsule."""

    @property
    def is_view(self) -> bool:
        return self.kind == "scaled" and self.f == "1"


def squared_tensors(graph: ir.Graph) -> Iterator[ir.Value]:
    """Each tensor that is squared, so may be an s. The caller may edit the graph meanwhile."""
    seen: set[ir.Value] = set()
    for node in list(graph):
        if node.graph is None or not (inputs := activations(node)):
            continue
        roots = {behind(value, VIEWS | {"Abs"}) for value in inputs}
        by_itself = node.op_type in ("Mul", "MatMul", "Einsum") and len(inputs) == 2
        squares = node.op_type in ("LpNormalization", "Pow", "ReduceL2", "ReduceSumSquare")
        if (by_itself or squares) and len(roots) == 1 and seen.isdisjoint(roots):
            seen |= roots
            if (root := roots.pop()).dtype == ir.DataType.FLOAT:
                plain = _without_epsilon(root)
                yield root
                if plain is not None and plain.uses():
                    yield plain


def _without_epsilon(value: ir.Value) -> ir.Value | None:
    """The s of s + ε, with which some code keeps the gradient of |s| finite."""
    if (node := value.producer()) is None or node.op_type != "Add":
        return None
    numbers = [_number(term) for term in node.inputs if term]
    has_epsilon = any(number and abs(float(number.f)) <= _MAX_EPSILON for number in numbers)
    return behind(activations(node)[0]) if has_epsilon else None


class Norms:
    """The `terms` that follow from `s`. The first sum of squares decides what a capsule is."""

    def __init__(self, s: ir.Value) -> None:
        assert s.graph is not None
        self.terms = {s: Term("scaled", "1", positions(s))}
        self.capsules = np.zeros((0, 0), int)
        """[capsules, size]: positions in s."""
        self.owner = np.zeros(0, int)
        """The capsule of each position in s."""
        for node in s.graph:
            if all(value in self.terms for value in activations(node)):
                term = self._follow(node)
                if term is not None and len(term.f) < _MAX_FORMULA:
                    self.terms[node.outputs[0]] = term

    def _follow(self, node: ir.Node) -> Term | None:
        """The term of the node's result, from those of its inputs; None if it has none."""
        if not activations(node):
            return None
        op, shape = node.op_type, shape_of(node.outputs[0])
        terms = [self.terms.get(value) or _number(value) for value in node.inputs if value]
        match op, terms:
            case "Reshape" | "Transpose", [Term() as x, *_]:
                return replace(x, index=moved(node, x.index))
            case "Expand", [Term("gain") as x, _]:
                return replace(x, index=np.broadcast_to(x.index, shape))
            case "Tile", [Term("gain") as x, _]:
                return replace(x, index=np.tile(x.index, np.floor_divide(shape, x.index.shape)))
            case "Concat", [Term("gain") as x, *_] if all(
                term and (term.kind, term.f) == ("gain", x.f) for term in terms
            ):
                indices = [term.index for term in terms if term]
                return replace(x, index=np.concatenate(indices, node.attributes.get_int("axis")))
            case "IsInf" | "IsNaN", [Term("gain" | "scaled") as x]:
                return replace(x, kind="false")
            case "ReduceMean" | "ReduceSum", [Term("raised") as x, *_]:
                total = "q + {size} * " if op == "ReduceSum" else "q / {size} + "
                return self._gain(x, reduced_axes(node), total + x.f, shape)
            case "Abs", [Term("scaled", "1") as x]:
                return replace(x, kind="absolute")
            case "Pow", [Term("scaled" | "absolute", "1") as x, Term("number", "2")]:
                return replace(x, kind="square") if x.index.shape == shape else None
            case "LpNormalization", [Term("scaled", "1") as x]:
                axes = [node.attributes.get_int("axis", -1)]
                known = node.attributes.get_int("p", 2) == 2 and self._sum(x, axes) is not None
                return replace(x, f="1 / sqrt(q)") if known else None
            case _, [Term("gain") as x, Term("number") as y] if op in _TESTS:
                results = _TESTS[op](gain.evaluate(x.f, _POSITIVE), float(y.f))
                kind: Kind = "true" if results[0] else "false"
                return replace(x, kind=kind) if (results == results[0]).all() else None
            case "Not", [Term("true" | "false") as x]:
                return replace(x, kind="false" if x.kind == "true" else "true")
            case "Cast", [Term("true" | "false") as x] if (
                node.outputs[0].dtype == ir.DataType.FLOAT
            ):
                return Term("gain", "1" if x.kind == "true" else "0", x.index)
            case "Where", [Term("true" | "false") as test, *branches]:
                taken = branches[test.kind == "false"]
                return taken if taken and taken.index.shape == shape else None
            case "Clip", [Term("gain") as x, *_]:
                return _clip(node, x)
            case _, [Term("gain") as x] if op in formulas.UNARY:
                return replace(x, f=formulas.unary(op, x.f))
            case _, [Term(_, "1") as x, *_] if (op, x.kind) in _REDUCTIONS:
                return self._gain(x, reduced_axes(node), _REDUCTIONS[op, x.kind], shape)
            case "MatMul" | "Einsum", [Term("scaled", "1") as x, Term("scaled", "1") as y]:
                return self._gain(x, _dotted_axes(node, x.index, y.index), "q", shape)
            case _, [Term() as x, Term() as y] if op in formulas.BINARY:
                return self._combine(op, x, y, shape)
        return None

    def _gain(self, x: Term, axes: Sequence[int], f: str, shape: tuple[int, ...]) -> Term | None:
        if (index := self._sum(x, axes)) is None:
            return None
        return Term("gain", f.format(size=self.capsules.shape[1]), index.reshape(shape))

    def _sum(self, x: Term, axes: Sequence[int]) -> Array | None:
        """The capsules, in order, that a sum along `axes` runs over; None if it mixes them."""
        if not axes:
            return None
        last = np.moveaxis(x.index, axes, range(-len(axes), 0))
        rows = last.reshape(-1, np.prod(last.shape[-len(axes) :]))
        if not self.capsules.size:
            self.capsules = rows
            self.owner = np.argsort(rows, axis=None) // rows.shape[1]
        owners = self.owner[rows]
        whole = rows.shape == self.capsules.shape and (owners == owners[:, :1]).all()
        return owners[:, 0] if whole else None

    def _combine(self, op: str, x: Term, y: Term, shape: tuple[int, ...]) -> Term | None:
        def spread(term: Term) -> Array:
            return np.broadcast_to(term.index, shape)

        f = formulas.binary(op, x.f, y.f)
        aligned = "number" in (x.kind, y.kind) or (spread(x) == spread(y)).all()
        match op, x.kind, y.kind:
            case _, "gain" | "number", "gain" | "number" if aligned:
                return Term("gain", f, spread(x if x.kind == "gain" else y))
            case ("Mul", "gain" | "number", "scaled") | ("Add", "number", "scaled" | "square"):
                return self._combine(op, y, x, shape)
            case _ if spread(x).size != x.index.size:
                return None
            case "Mul", "scaled" | "absolute", _ if aligned and x.kind == y.kind:
                return Term("square", "1", spread(x)) if x.f == y.f == "1" else None
            case "Add", "square", "number":
                return Term("raised", y.f, spread(x))
            case "Add", "scaled", "number" if x.is_view and abs(float(y.f)) <= _MAX_EPSILON:
                return replace(x, index=spread(x))
            case "Add" | "Sub", "scaled", "scaled" if aligned:
                return Term("scaled", f, spread(x))
            case "Mul" | "Div", "scaled", "gain" | "number":
                if y.kind == "number" or (self.owner[spread(x)] == y.index).all():
                    return Term("scaled", f, spread(x))
        return None


def _dotted_axes(node: ir.Node, x: Array, y: Array) -> list[int]:
    """The axes along which a product of s with itself sums squares, if that is what it does."""
    if node.op_type == "MatMul":
        row_by_column = min(x.ndim, y.ndim) > 1 and x.shape[-2] == 1
        return [-1] if row_by_column and np.array_equal(x, y.swapaxes(-1, -2)) else []
    terms, _, result = node.attributes.get_string("equation", "").replace(" ", "").partition("->")
    left, _, right = terms.partition(",")
    kept = "".join(label for label in left if label in result)
    if left != right or kept != result or not np.array_equal(x, y):
        return []
    summed = [k for k, label in enumerate(left) if label not in result]
    return [k - len(left) if "." in left[:k] else k for k in summed]


def _clip(node: ir.Node, x: Term) -> Term | None:
    """A Clip as max and min. Exporters write the largest float32 for a limit that is absent."""
    for op, bound in zip(("Max", "Min"), node.inputs[1:], strict=False):
        limit = constant_of(bound)
        if bound is None or (limit is not None and abs(limit.item()) > 1e38):
            continue
        if (number := _number(bound)) is None:
            return None
        x = replace(x, f=formulas.binary(op, x.f, number.f))
    return x


def _number(value: ir.Value) -> Term | None:
    """The term of a constant whose elements are all the same finite number."""
    array = constant_of(value)
    if (
        array is None
        or array.dtype.kind not in "fi"
        or not array.size
        or (array != array.flat[0]).any()
    ):
        return None
    text = str(np.float32(array.flat[0])).removesuffix(".0")
    return Term("number", text, np.zeros((), int)) if np.isfinite(array.flat[0]) else None
