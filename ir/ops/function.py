"""Function bodies in standard ops, which let a stock onnxruntime run our float ops."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir import gain as gains
from capsc.ir.graph import DOMAIN, DOMAIN_VERSION, OPSET, STATELESS_VERSION
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.ops.base import Op, op_of
from capsc.ir.state import record_states, states_of


class Body(GraphBuilder):
    """Builds the body of an ONNX function. It serves any shapes, so values are only names."""

    def __init__(self, inputs: Sequence[str]) -> None:
        self._values = {name: ir.Value(name=name) for name in inputs}
        super().__init__(ir.Graph(list(self._values.values()), [], nodes=[]))

    def __call__(self, op_type: str, *inputs: str, **attributes: Any) -> str:
        return self.node(op_type, inputs, attributes, 1)[0]

    def node(
        self, op_type: str, inputs: Sequence[str], attributes: dict[str, Any], count: int
    ) -> list[str]:
        """A node with `count` outputs. An input that is left out has an empty name."""
        names = [self.tensor_names.fresh("t") for _ in range(count)]
        self._values |= {name: ir.Value(name=name) for name in names}
        operands = [self._values[x] if x else None for x in inputs]
        self.emit(op_type, operands, [self._values[y] for y in names], names[0], attributes)
        return names

    def number(self, value: float) -> str:
        return self("Constant", value=ir.Tensor(np.array(value, np.float32)))

    def ints(self, *values: int) -> str:
        return self("Constant", value_ints=values)

    def sum(self, x: str, axis: int, keep: bool = True) -> str:
        return self("ReduceSum", x, self.ints(axis), keepdims=int(keep))

    def scan(self, step: Callable[..., list[str]], states: list[str], sequence: str) -> list[str]:
        """A Scan along the first axis: the last `states`, then each further result, stacked.

        `step` takes a `Body`, the states and an item, and returns the new states and those results.
        """
        names = [self.tensor_names.fresh("carried") for _ in (*states, sequence)]
        inner = Body(names)
        inner.tensor_names, inner._values = self.tensor_names, self._values | inner._values
        results = [inner("Identity", result) for result in step(inner, *names)]
        inner.graph.outputs.extend(inner._values[result] for result in results)
        inner.graph.name = self.tensor_names.fresh("step")
        outputs = {(name := self.tensor_names.fresh("t")): ir.Value(name=name) for _ in results}
        inputs = [self._values[x] for x in (*states, sequence)]
        attributes = {"body": inner.graph, "num_scan_inputs": 1}
        self.emit("Scan", inputs, list(outputs.values()), inner.graph.name, attributes)
        self._values |= outputs
        return list(outputs)

    def squash(self, s: str, gain: str, axis: int = -1) -> str:
        """s · gain(q), with q = Σ s² along `axis`; 0 where q is 0, as a gain may be NaN there."""
        q = self.sum(self("Mul", s, s), axis)
        squashed = self("Mul", s, gains.fold(gain, q, self.number, self))
        zero = self.number(0)
        return self("Where", self("Equal", q, zero), zero, squashed)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FloatOp(Op):
    """An `ai.capsc` op of the float graph, such as Squash, defined by its function body."""

    def body(self, b: Body, *inputs: str) -> str | list[str]:
        """Spell its output or outputs in standard ops. `inputs` include the node's constants."""
        raise NotImplementedError


def to_proto(model: ir.Model) -> onnx.ModelProto:
    """Serialize `model`, with one function overload for each distinct body that it needs."""
    functions: dict[str, dict[bytes, onnx.FunctionProto]] = {}
    for node in model.graph:
        if isinstance(op := op_of(node), FloatOp):
            function = _function(node, op)
            overloads = functions.setdefault(node.op_type, {})
            key = function.SerializeToString()
            function.overload = str(len(overloads) or "")
            node.overload = overloads.setdefault(key, function).overload
    record_states(model)
    model.opset_imports[DOMAIN] = DOMAIN_VERSION if states_of(model.graph) else STATELESS_VERSION
    proto = ir.serde.serialize_model(model)
    proto.functions.extend(f for overloads in functions.values() for f in overloads.values())
    return proto


def _function(node: ir.Node, op: FloatOp) -> onnx.FunctionProto:
    inputs = [f"input{index}" for index in range(len(node.inputs))]
    body = Body(inputs)
    result = op.body(body, *inputs)
    outputs = [result] if isinstance(result, str) else result
    nodes = [ir.serde.serialize_node(step) for step in body.graph]
    opsets = [onnx.helper.make_opsetid("", OPSET)]
    return onnx.helper.make_function(
        DOMAIN, node.op_type, inputs, outputs, nodes, opsets, sorted(node.attributes)
    )
