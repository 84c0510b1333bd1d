"""Loops that stay loops: a body graph that runs a fixed number of times.

The body's inputs are, in order: one item of each *scanned* tensor, along its first axis; the
*invariant* tensors, whole; and the *carried* values. Its outputs are: those that the loop *stacks*
along a new first axis; those of which the loop gives only the *last*; and the next carried values.

A loop's inputs are the scanned tensors, the invariant ones and the initial carried values. Its
outputs are the stacked and the last ones. The body is a whole ONNX model, stored as bytes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir.attributes import attributes_of
from capsc.ir.graph import Array, Shape, activations, dtype_of, shape_of
from capsc.ir.ops.base import Op, op_of, sparse
from capsc.ir.ops.function import Body, FloatOp, to_proto
from capsc.ir.ops.integer import IntegerOp


def encode_body(model: ir.Model) -> Array:
    return np.frombuffer(to_proto(model).SerializeToString(), np.uint8)


def _decode(content: bytes) -> ir.Model:
    proto = onnx.ModelProto.FromString(content)
    del proto.functions[:]  # `to_proto` writes them anew
    return ir.serde.deserialize_model(proto)


_decode_shared = lru_cache(maxsize=32)(_decode)


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopOp(Op):
    """`scanned`, `carried` and `stacked` count the values of each kind."""

    body_model: Array
    iterations: int
    scanned: int
    carried: int
    stacked: int

    @cached_property
    def model(self) -> ir.Model:
        """The body. It is shared, so edit only an `editable` one."""
        return _decode_shared(self.body_model.tobytes())

    def editable(self) -> ir.Model:
        return _decode(self.body_model.tobytes())

    @property
    def reads(self) -> list[ir.Value]:
        """The body's inputs that are scanned or invariant."""
        return list(self.model.graph.inputs)[: -self.carried]

    @property
    def results(self) -> list[ir.Value]:
        """The body's outputs that are stacked or last."""
        return list(self.model.graph.outputs)[: -self.carried]

    @property
    def carries(self) -> list[tuple[ir.Value, ir.Value]]:
        """The body's input and output for each carried value."""
        inputs, outputs = list(self.model.graph.inputs), list(self.model.graph.outputs)
        return list(zip(inputs[-self.carried :], outputs[-self.carried :], strict=True))

    def input_shapes(self) -> list[Shape]:
        return self._with_iterations(list(self.model.graph.inputs), self.scanned)

    def output_shapes(self, *inputs: Shape) -> list[Shape]:
        return self._with_iterations(self.results, self.stacked)

    def _with_iterations(self, values: Sequence[ir.Value], count: int) -> list[Shape]:
        return [(self.iterations,) * (n < count) + shape_of(x) for n, x in enumerate(values)]


@dataclass(frozen=True, eq=False, kw_only=True)
class FloatLoop(LoopOp, FloatOp):
    """An initial value may be a constant."""

    def body(self, b: Body, *inputs: str) -> list[str]:
        stacks = self.stack(b, inputs[:-1], self.results)
        last = b("Constant", value=ir.tensor(np.array(-1, np.int64)))
        return [y if n < self.stacked else b("Gather", y, last) for n, y in enumerate(stacks)]

    def stack(self, b: Body, inputs: Sequence[str], watched: Sequence[ir.Value]) -> list[str]:
        """Spell the loop as a Scan, which stacks those tensors of the body."""
        graph = self.model.graph

        def step(b: Body, *arguments: str) -> list[str]:
            *carried, counter = arguments
            items = [b("Gather", x, counter) for x in inputs[: self.scanned]]
            given = [*items, *inputs[self.scanned : -self.carried], *carried]
            names = dict(zip(graph.inputs, given, strict=True))
            names |= {x: b("Constant", value=x.const_value) for x in graph.initializers.values()}
            for node in graph:
                operands = ["" if x is None else names[x] for x in node.inputs]
                names.update(zip(node.outputs, _spell(b, node, operands), strict=True))
            return [names[y] for y in (*(y for _, y in self.carries), *watched)]

        counters = b("Constant", value=ir.tensor(np.arange(self.iterations, dtype=np.int64)))
        return b.scan(step, list(inputs[-self.carried :]), counters)[self.carried :]


def _spell(b: Body, node: ir.Node, operands: list[str]) -> list[str]:
    if isinstance(op := op_of(node), FloatOp):
        result = op.body(b, *operands)
        return [result] if isinstance(result, str) else result
    return b.node(node.op_type, operands, attributes_of(node), len(node.outputs))


@dataclass(frozen=True, eq=False, kw_only=True)
class QLoop(LoopOp, IntegerOp):
    """Every tensor has the quantization parameters of its counterpart in the body."""

    initial: Array | None = None
    """int16: the initial carried values end to end, if they are constants and so not inputs."""
    kept_bytes: int = sparse(0)
    """The most bytes of its body's weights that it may copy to its scratch."""

    def initial_values(self) -> list[Array]:
        """`initial`, in the shapes and types of the carried values. Empty if it is absent."""
        if self.initial is None:
            return []
        values = [x for x, _ in self.carries]
        parts = np.split(self.initial, np.cumsum([math.prod(shape_of(x)) for x in values])[:-1])
        pairs = zip(values, parts, strict=True)
        return [part.reshape(shape_of(x)).astype(dtype_of(x)) for x, part in pairs]

    @cached_property
    def _nodes(self) -> list[tuple[ir.Node, Op | None, list[ir.Value]]]:
        return [(node, op_of(node), activations(node)) for node in self.model.graph]

    def label(self, *inputs: Shape) -> str:
        return f"Loop of {self.iterations}"

    def macs(self, *inputs: Shape) -> int:
        layers = ((op, xs) for _, op, xs in self._nodes if isinstance(op, IntegerOp))
        return self.iterations * sum(op.macs(*map(shape_of, xs)) for op, xs in layers)

    def run(self, *inputs: Array) -> Array:
        return self.run_all(*inputs)[0]

    def run_all(self, *inputs: Array) -> list[Array]:
        count, samples = len(self.reads), len(inputs[0])
        carried = [*inputs[count:], *(np.stack([x] * samples) for x in self.initial_values())]
        rows, outputs = [], list[Array]()
        for step in range(self.iterations):
            items = [x[:, step] for x in inputs[: self.scanned]]
            outputs = self._step([*items, *inputs[self.scanned : count], *carried])
            carried = outputs[-self.carried :]
            rows.append(outputs[: self.stacked])
        stacks = [np.stack(column, 1) for column in zip(*rows, strict=True)]
        return [*stacks, *outputs[self.stacked : -self.carried]]

    def _step(self, inputs: list[Array]) -> list[Array]:
        known = dict(zip(self.model.graph.inputs, inputs, strict=True))
        for node, op, operands in self._nodes:
            if isinstance(op, IntegerOp):
                results = op.run_all(*(known[x] for x in operands))
            else:
                results = [known[operands[0]].reshape(-1, *shape_of(node.outputs[0]))]
            known.update(zip(node.outputs, results, strict=True))
        return [known[y] for y in self.model.graph.outputs]
