"""The float nodes of a nest, one after another, as instructions of its program."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from capsc.ir import gain
from capsc.ir.attributes import clamp_of
from capsc.ir.editing import sole_consumer
from capsc.ir.graph import activations, name_of
from capsc.ir.nest.builder import ProgramBuilder
from capsc.ir.nest.program import Axes
from capsc.ir.ops import Length, Squash, op_of
from capsc.ir.quantization import QuantParams, Ranges
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.nests.algebra import NAT, Algebra
from capsc.passes.quantize.nests.axes import Naming, Read, Unfusable, Weights
from capsc.passes.quantize.nests.reals import HALF, LARGE, LOG_LIMIT, WORD, Real, Table, headroom
from capsc.passes.quantize.nests.signatures import PRODUCTS, TABULATED, Signature

_SUMS = ("GlobalAveragePool", "ReduceMean", "ReduceSum")
_EXPONENTIALS = ("Exp", "LogSoftmax", "Sigmoid", "Softmax")
_GATE_LIMITS = {"Sigmoid": 10.0, "Tanh": 5.0}
"""Beyond these, the function is within 1e-4 of its end, so its table need go no further."""
_VOTE_LIMIT = HALF >> 1
"""A large product is held in 15 bits, so that the difference of two such values fits 16."""


@dataclass(frozen=True)
class Nest:
    """Float nodes that run as one layer."""

    signatures: dict[ir.Node, Signature]
    naming: Naming
    inputs: list[ir.Value]
    outputs: list[ir.Value]
    relative: set[ir.Value]
    """The tensors whose small values matter as much as their large ones."""
    scores: set[ir.Value]
    """Those whose largest element names a class."""
    tabulates_gates: bool = False
    """Whether Sigmoid and Tanh go by table. That is quicker, and less precise in their tails."""


class Lowering:
    def __init__(self, nest: Nest, inputs: Sequence[QuantParams], ranges: Ranges) -> None:
        """Raises Unfusable for a node whose arithmetic cannot be proved to fit."""
        self.builder = ProgramBuilder(nest.naming.extents)
        self._nest, self._inputs, self._ranges = nest, inputs, ranges
        self._algebra = Algebra(self.builder)
        self._reals: dict[ir.Value, Real] = {}
        self._operands: dict[ir.Node, list[Real]] = {}
        for node in nest.signatures:
            try:
                self._visit(node)
            except ArithmeticError as error:
                raise Unfusable(node) from error

    def store(self, value: ir.Value, params: QuantParams) -> int:
        """A tensor of the nest as an output, in the order of its own axes."""
        b, x = self.builder, self._reals[value]
        limit = (1 << (params.largest_offset - (not params.zero_point)).bit_length()) - 1
        is_ranked = value in self._nest.scores and params.bits == 8
        extra = WORD.bit_length() - limit.bit_length() if is_ranked else 0
        fine = self._algebra.integers(x, params.scale / 2**extra, (limit + 1 << extra) - 1)

        def rounded(steps: int) -> int:
            shifted = b.apply("add", b.shift(steps, extra), b.number(params.zero_point))
            return b.clamp(shifted, *params.limits)

        result = rounded(fine)
        if is_ranked:  # a loser that would round to the winner's score gets one step less
            top = b.reduce("largest", [fine], b.axes(fine))
            is_behind = b.clamp(b.apply("sub", top, fine), 0, 1)
            result = b.apply("min", result, b.apply("sub", rounded(top), is_behind))
        return b.store(b.clamp(result, *params.limits), self._axes(value))

    def _axes(self, value: ir.Value) -> Axes:
        return self._nest.naming.numbers(self._nest.naming.results[value])

    def _labelled(self, x: Real, value: ir.Value) -> Real:
        seen = self._ranges.get(name_of(value), (-math.inf, math.inf))
        return replace(x, reach=max(map(abs, seen)), is_relative=value in self._nest.relative)

    def _visit(self, node: ir.Node) -> None:
        a, y, space = self._algebra, node.outputs[0], self._nest.naming.spaces[node]
        operands = [
            self._read(x) if isinstance(x, Read) else self._weights(x) for x in space.operands
        ]
        if len(operands) == 2 and node.inputs[0] is node.inputs[1] and operands[0] == operands[1]:
            operands[1] = operands[0]
        self._operands[node] = operands
        along = self._nest.naming.numbers(space.axes(self._nest.signatures[node].along))
        result = self._labelled(self._compute(node, operands, along), y)
        if node.op_type in ("Div", "Mul", "Squash") and not any(x.is_number for x in operands):
            result = a.settled(result)
        if node.op_type in (*PRODUCTS, *_SUMS) and self._is_votes(y, result):
            result = a.plain(result, _VOTE_LIMIT)
        self._reals[y] = self._labelled(result, y)

    def _is_votes(self, y: ir.Value, x: Real) -> bool:
        """Whether a product is large, and is only ever weighed and summed."""
        if x.is_relative or y in self._nest.outputs or self._algebra.size(x) < 2 * LARGE:
            return False
        last = y
        while (reader := sole_consumer(last)) and not self._nest.signatures.get(
            reader, _MOVE
        ).along:
            if reader.op_type in _EXPONENTIALS:
                return False
            last = reader.outputs[0]
        node = y.producer()
        assert node is not None
        has_weights = any(each.weights for each in self._terms(node)[1])
        return has_weights and not (reader and reader.op_type in _EXPONENTIALS)

    def _weights(self, constant: Weights) -> Real:
        axes = self._nest.naming.numbers(constant.axes)
        array = constant.array.astype(np.float64).reshape(self.builder.program.shape(axes))
        array, kept = array.transpose(np.argsort(axes).tolist()), sorted(axes)
        for place in reversed(range(array.ndim)):
            if not np.diff(array, axis=place).any():
                array = np.asarray(array.take(0, place))
                del kept[place]
        return Real(weights=Table(array, tuple(kept))) if kept else Real(float(array))

    def _read(self, read: Read) -> Real:
        a, b, base, start = self._algebra, self.builder, read.view.base, read.view.walk.start
        if read.loops is None:
            return self._reals[base]
        strides = self._nest.naming.strides(read.loops)
        if base not in self._reals:
            on = self._inputs[number := self._nest.inputs.index(base)]
            x = b.apply("sub", b.input(number, on.limits, start, strides), b.number(on.zero_point))
            return self._labelled(Real(on.scale, (x,)), base)

        def gathered(value: int) -> int:
            return b.gather(b.store(value, self._axes(base)), start, strides)

        whole = self._reals[base]
        if whole.is_relative and not a.is_signed(whole):
            power = Real(exponent={gathered(a.log(whole).factors[0]): 1})
            return self._labelled(power, base)
        whole = a.plain(whole, WORD if whole.is_relative else HALF)
        return self._labelled(Real(whole.scale, (gathered(whole.factors[0]),)), base)

    def _terms(self, node: ir.Node) -> tuple[str, list[Real]]:
        """What a sum adds up: the op and the operands of the node that only it reads, if any."""
        read = self._nest.naming.spaces[node].operands[0]
        if node.op_type in _SUMS and isinstance(read, Read) and read.loops is None:
            producer = read.view.base.producer()
            if producer and producer.op_type in ("Add", "Mul", "Sub"):
                return producer.op_type, self._operands[producer]
        return node.op_type, self._operands[node]

    def _sum(self, node: ir.Node, along: Axes, is_relative: bool) -> Real:
        a, (op_type, terms) = self._algebra, self._terms(node)
        if op_type in ("Mul", *PRODUCTS) and not any(x.is_number for x in terms):
            return a.contract(terms[0], terms[1], along, is_relative)
        is_private = sole_consumer(activations(node)[0]) is node
        if op_type in ("Add", "Sub") and is_private and a.size(terms[0]) != a.size(terms[1]):
            count = self.builder.program.size(along)
            first, second = (
                replace(a.total(x, along, is_relative), reach=x.reach * count) for x in terms
            )
            return a.add(first, second.times(-1 if op_type == "Sub" else 1), is_relative)
        return a.total(functools.reduce(a.multiply, self._operands[node]), along, is_relative)

    def _compute(self, node: ir.Node, operands: Sequence[Real], along: Axes) -> Real:
        a, x, is_relative = self._algebra, operands[0], node.outputs[0] in self._nest.relative
        if isinstance(op := op_of(node), Squash | Length):
            q = replace(a.contract(x, x, along, True), is_relative=True)
            if isinstance(op, Length):
                return a.raised(a.add(q, Real(op.epsilon), True), 0.5)
            factor = gain.fold(op.gain, q, Real, functools.partial(self._apply, True))
            return a.multiply(a.settled(x), factor)
        if limits := clamp_of(node):
            for op_type, limit in zip(("Max", "Min"), limits, strict=True):
                x = self._apply(is_relative, op_type, x, Real(limit)) if math.isfinite(limit) else x
            return x
        match node.op_type:
            case "Einsum" | "MatMul" | "ReduceSum":
                return self._sum(node, along, is_relative)
            case "GlobalAveragePool" | "ReduceMean":
                return self._sum(node, along, is_relative).times(
                    1 / self.builder.program.size(along)
                )
            case "ReduceSumSquare":
                return a.contract(x, x, along, is_relative)
            case "ReduceL2":
                return a.raised(a.contract(x, x, along, True), 0.5)
            case "ReduceMax":
                return a.largest(x, along)
            case "ReduceMin":
                return a.largest(x.times(-1), along).times(-1)
            case "Softmax":
                return self._softmax(x, along)
            case "LogSoftmax":
                return a.log(self._softmax(x, along))
            case "Conv":
                return a.add(a.multiply(x, operands[1]), operands[2])
            case "LeakyRelu":
                slope = Real(node.attributes.get_float("alpha", 0.01))
                return self._apply(False, "PRelu", x, slope)
        if node.op_type in _GATE_LIMITS and self._nest.tabulates_gates and not is_relative:
            reach = min(x.reach, _GATE_LIMITS[node.op_type] / headroom(HALF))
            return a.tabulate(replace(x, reach=reach), Chains([node]).function(node))
        if node.op_type in TABULATED:
            return a.tabulate(x, Chains([node]).function(node))
        return self._apply(is_relative, node.op_type, *operands)

    def _softmax(self, x: Real, along: Axes) -> Real:
        a = self._algebra
        if a.bound(x, headroom(WORD)) > LOG_LIMIT * NAT:  # only differences need fit an exponent
            x = a.plain(x, WORD)
            x = a.add(x, a.largest(x, along).times(-1))
        powers = a.exp(x)
        return a.divide(powers, a.total(powers, along))

    def _apply(self, is_relative: bool, op_type: str, x: Real, y: Real = Real()) -> Real:  # noqa: B008
        """An element-wise operator of ONNX."""
        a, one, zero = self._algebra, Real(), Real(0.0)

        def softplus_of(z: Real) -> Real:
            return a.add(one, a.exp(z), True)

        functions: dict[str, Callable[[], Real]] = {
            "Abs": lambda: a.absolute(x),
            "Add": lambda: a.add(x, y, is_relative),
            "Div": lambda: a.divide(x, y),
            "Exp": lambda: a.exp(x),
            "Log": lambda: a.log(x),
            "Max": lambda: a.extreme("max", x, y, is_relative),
            "Min": lambda: a.extreme("min", x, y, is_relative),
            "Mul": lambda: a.multiply(x, y),
            "Neg": lambda: x.times(-1),
            "Pow": lambda: a.raised(x, y.scale),
            "PRelu": lambda: a.add(
                a.extreme("max", x, zero), a.multiply(a.extreme("min", x, zero), y)
            ),
            "Reciprocal": lambda: a.raised(x, -1),
            "Sigmoid": lambda: a.raised(softplus_of(x.times(-1)), -1),
            "Softplus": lambda: a.log(softplus_of(x)),
            "Sqrt": lambda: a.raised(x, 0.5),
            "Sub": lambda: a.add(x, y.times(-1)),
            "Tanh": lambda: a.add(
                replace(a.raised(softplus_of(x.times(-2)), -1), reach=1).times(2), Real(-1.0)
            ),
        }
        if op_type == "Pow" and not y.is_number:
            raise OverflowError("a power varies")
        return functions[op_type]()


_MOVE = Signature((), ())
