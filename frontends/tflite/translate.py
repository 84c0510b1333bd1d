"""Translating a model's operators, in order, into one ONNX graph with static shapes.

An operator that cannot be read leaves its results without values. That is a fault only if an output
needs them, so `--output` can end the model before it.
"""

import itertools
from collections.abc import Sequence

import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.tflite import arithmetic, layers, moves, recurrent, refusals
from capsc.frontends.tflite.call import Call, Item, Rule, as_list
from capsc.frontends.tflite.model import Operator, Subgraph, Tensor
from capsc.frontends.tflite.state import Variables
from capsc.frontends.tflite.values import UNROUNDED, Values

RULES = arithmetic.RULES | layers.RULES | moves.RULES | recurrent.RULES
_WRITE_VARIABLES = ("ASSIGN_VARIABLE", "CALL_ONCE", "IF", "WHILE")
_GLUE = ("DequantizeLinear", "QuantizeLinear", "Reshape", "Transpose")
_MALFORMED = (ArithmeticError, LookupError, TypeError, ValueError)
"""What a rule raises when the operands or options are not what the schema says."""

Scope = dict[Tensor, Item]


class _Unavailable(Unsupported):
    """An input has no value, because an earlier operator could not be read."""


class Translator:
    def __init__(self, subgraphs: Sequence[Subgraph]) -> None:
        self._subgraphs = subgraphs
        self.b = FoldingBuilder("model", (tensor.name for tensor in subgraphs[0].tensors))
        self.values = Values(self.b)
        self.variables = Variables(self.values)
        self.scope: Scope = {}
        """The values of the main subgraph's tensors."""
        self.faults: dict[Operator, str] = {}
        self.lost_writes: list[Operator] = []
        """The operators that were not translated and may have assigned to a variable."""
        self._skipped: set[Tensor] = set()
        self._steps = self._depth = 0

    def run(self) -> None:
        """Translate the main subgraph, whose inputs are in `scope`."""
        for operator in self._subgraphs[0].operators:
            try:
                self._translate(operator, self.scope)
            except Unsupported as error:
                if not isinstance(error, _Unavailable):
                    self.faults[operator] = str(error)
                self._skipped.update(operator.outputs)
                has_state = any(tensor and tensor.is_variable for tensor in operator.inputs)
                if has_state or operator.kind in _WRITE_VARIABLES:
                    self.lost_writes.append(operator)

    def _translate(self, operator: Operator, scope: Scope) -> None:
        self._steps += 1
        limits.check(self._steps, limits.NODES, "Operators in the model, unrolled")
        rule = (recurrent.CUSTOM_RULES if operator.is_custom else RULES).get(operator.kind)
        if rule is None:
            raise Unsupported(refusals.why_unknown(operator))
        if operator.kind == "READ_VARIABLE" and self.lost_writes:
            raise _Unavailable("a variable may be out of date.")
        if not self._skipped.isdisjoint(operator.inputs):
            raise _Unavailable("an input has no value.")
        try:
            self._apply(rule, operator, scope)
        except _MALFORMED as error:
            raise Unsupported("its inputs or options do not follow TFLite's schema.") from error

    def _apply(self, rule: Rule, operator: Operator, scope: Scope) -> None:
        def lookup(tensor: Tensor) -> Item:
            return self._lookup(tensor, scope)

        count = len(self.b.graph)
        is_quantized = any(tensor.quantization for tensor in operator.outputs[:1])
        self.b.begin(operator.name + UNROUNDED * is_quantized)
        call = Call(operator, self.values, self.variables, lookup, self._run_subgraph)
        results = as_list(rule(call))
        if operator.kind not in _WRITE_VARIABLES:
            self._name_main_node(len(self.b.graph) - count)
        for tensor, y in zip(operator.outputs, results, strict=True):
            if tensor in scope:
                raise Unsupported(f"its result '{tensor.name}' already has a value.")
            name = "" if self._depth else tensor.name
            scope[tensor] = y if isinstance(y, str) else self.values.rounded(y, tensor, name)

    def _name_main_node(self, count: int) -> None:
        """Of the last `count` nodes the first has the operator's name. A layer should have it."""
        nodes = list(itertools.islice(reversed(self.b.graph), count))[::-1]
        for node in [node for node in nodes if node.op_type not in _GLUE][:1]:
            nodes[0].name, node.name = node.name, nodes[0].name

    def _lookup(self, tensor: Tensor, scope: Scope) -> Item:
        if tensor in scope:
            return scope[tensor]
        if tensor.content is None and 0 not in tensor.shape:
            raise Unsupported(f"nothing computes its input '{tensor.name}'.")
        return self.values.constant(tensor)

    def _run_subgraph(self, index: int, items: Sequence[Item]) -> list[Item]:
        if not 0 < index < len(self._subgraphs):
            raise Unsupported(f"the model has no subgraph {index} for it to run.")
        limits.check(self._depth + 1, limits.NESTING, "Depth of subgraphs")
        graph = self._subgraphs[index]
        scope = {
            tensor: self.values.rounded(x, tensor) if isinstance(x, ir.Value) else x
            for tensor, x in zip(graph.inputs, items, strict=True)
        }
        self._depth += 1
        try:
            for operator in graph.operators:
                try:
                    self._translate(operator, scope)
                except Unsupported as error:
                    raise Unsupported(f"it runs {operator.kind}, and {error}") from None
        finally:
            self._depth -= 1
        return [self._lookup(tensor, scope) for tensor in graph.outputs]
