"""Partial evaluation: inline functions, unroll control flow and fold shape arithmetic."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.files import EXPORT_AGAIN
from capsc.frontends.onnx import control, ml, opsets, source
from capsc.frontends.onnx.builder import FoldingBuilder, narrowed
from capsc.frontends.onnx.control import Item
from capsc.frontends.onnx.inference import Attributes, Unsupported
from capsc.frontends.onnx.inputs import input_type
from capsc.frontends.onnx.quantized import operators
from capsc.frontends.onnx.recurrent import keep_cell_metadata
from capsc.frontends.onnx.survey import UntracedError, not_standard
from capsc.ir.errors import CapscError
from capsc.ir.graph import DOMAIN, OPSET, Array, new_value, shape_of

# What a node's rule raises when its operands or attributes are not what the standard says.
_MALFORMED = (AttributeError, IndexError, KeyError, TypeError, ValueError)
_UNBATCHED_SCAN = 9
"""Before this opset, Scan has a batch axis and sequence lengths."""


@dataclass(frozen=True)
class Scope:
    """What the nodes of one graph, subgraph or function body can refer to."""

    opsets: Mapping[str, int]
    values: ChainMap[str, Item] = field(default_factory=ChainMap)
    attributes: Attributes = field(default_factory=dict)
    """In a function body, the attributes of the call."""
    depth: int = 0

    def __getitem__(self, name: str) -> Item:
        if name and name not in self.values:
            raise Unsupported(f"nothing computes its input '{name}'.")
        return self.values[name] if name else None


def trace(proto: onnx.ModelProto) -> ir.Model:
    """The flat graph, with static shapes, that `proto` amounts to, once its inputs are fixed."""
    return _Tracer(proto).run()


class _Tracer:
    def __init__(self, proto: onnx.ModelProto) -> None:
        self.proto = proto
        self.b = FoldingBuilder(proto.graph.name, source.tensor_names(proto.graph))
        self.functions = {(f.domain, f.name, f.overload): f for f in proto.functions}
        self.steps = 0

    def run(self) -> ir.Model:
        graph, model = self.proto.graph, self.b.model
        scope = Scope(source.versions(self.proto.opset_import))
        names = source.tensor_names(graph)
        if len(set(names)) < len(names):
            raise CapscError("Two tensors of the model have the same name.", EXPORT_AGAIN)
        for declared in graph.input:
            shape, element = input_type(declared)
            scope.values[declared.name] = new_value(declared.name, shape, narrowed(element).numpy())
            model.graph.inputs.append(scope[declared.name])
        for tensor in graph.initializer:
            scope.values[tensor.name] = self.b.constant(_array(tensor))
            scope[tensor.name].name = tensor.name
        for node in graph.node:
            self._top_node(node, scope)
        for output in graph.output:
            self._output(output.name, scope.values.get(output.name))
        self.b.finish()
        for value in [value for value in model.graph.inputs if not value.uses()]:
            model.graph.inputs.remove(value)
        model.metadata_props.update({entry.key: entry.value for entry in self.proto.metadata_props})
        return model

    def _top_node(self, node: onnx.NodeProto, scope: Scope) -> None:
        """Trace a node of the main graph, whose results keep their names."""
        self.b.begin(node.name or next(filter(None, node.output)))
        try:
            self._node(node, scope)
        except (Unsupported, *_MALFORMED) as error:
            cause = error if isinstance(error, Unsupported) else "it does not follow the standard."
            raise UntracedError(self.proto, node, str(cause)) from error
        self.b.name_results(node.output, map(scope.values.get, node.output))

    def _output(self, name: str, value: object) -> None:
        if not isinstance(value, ir.Value) or value.const_value is not None:
            raise CapscError(
                f"Output '{name}' is not a tensor that is computed from the model's input.",
                "Choose the outputs with --output.",
            )
        if value.name == name and value.is_graph_input():
            raise CapscError(f"'{name}' is an input of the model.", "Give --output a later tensor.")
        self.b.add_output(name, value)

    def _node(self, node: onnx.NodeProto, scope: Scope) -> None:
        self.steps += 1
        limits.check(self.steps, limits.NODES, "Nodes in the model, unrolled")
        limits.check(scope.depth, limits.NESTING, "Depth of subgraphs and function calls")
        inputs = [scope[name] for name in node.input]
        count = max(index + 1 for index, name in enumerate(node.output) if name)
        results = self._results(node, inputs, _attributes(node, scope), count, scope)
        # A loop that never runs has no stacked results, which is no fault until one is read.
        scope.values.update(zip(node.output, results, strict=False))

    def _results(
        self, node: onnx.NodeProto, inputs: list[Item], given: Attributes, count: int, scope: Scope
    ) -> list[Item]:
        domain, op_type, opset = source.domain_of(node), node.op_type, scope.opsets.get("", OPSET)
        if domain == DOMAIN:
            return self.b.add_float_op(op_type, inputs, given)
        if function := self.functions.get((node.domain, op_type, node.overload)):
            return self._inline(function, inputs, given, scope)
        if operators.handles(domain, op_type):
            return [operators.restate(self.b, op_type, inputs, given)]
        if domain == ml.ML_DOMAIN:
            return ml.restate(self.b, op_type, inputs, given)
        if domain or not onnx.defs.has(op_type, opset):
            raise Unsupported(not_standard(node))
        if op_type == "Constant":
            return [self.b.constant(_constant(given))]
        if op_type == "Scan" and opset < _UNBATCHED_SCAN:
            raise Unsupported(f"capsc reads it from opset {_UNBATCHED_SCAN} on.")
        if control.handles(op_type, inputs):
            return control.unroll(
                self.b, lambda body, items: self._call(body, items, scope), op_type, inputs, given
            )
        if not onnx.defs.has(op_type, OPSET):
            schema = onnx.defs.get_schema(op_type, opset)
            defaults = [a.default_value for a in schema.attributes.values() if a.default_value.type]
            given = {default.name: _attribute(default) for default in defaults} | given
            return self._inline(_definition(schema, node, inputs, given), inputs, given, scope)
        results = opsets.convert(self.b, op_type, inputs, given, count, opset)
        keep_cell_metadata({entry.key: entry.value for entry in node.metadata_props}, results)
        return results

    def _call(self, graph: onnx.GraphProto, items: Sequence[Item], outer: Scope) -> list[Item]:
        values = {tensor.name: self.b.constant(_array(tensor)) for tensor in graph.initializer}
        values.update(zip((value.name for value in graph.input), items, strict=False))
        scope = replace(outer, values=outer.values.new_child(values), depth=outer.depth + 1)
        return self._body(graph.node, [value.name for value in graph.output], scope)

    def _inline(
        self, function: onnx.FunctionProto, items: list[Item], given: Attributes, outer: Scope
    ) -> list[Item]:
        values = dict.fromkeys(function.input) | dict(zip(function.input, items, strict=False))
        scope = Scope(
            {**outer.opsets, **source.versions(function.opset_import)},
            ChainMap(values),
            {default.name: _attribute(default) for default in function.attribute_proto} | given,
            outer.depth + 1,
        )
        return self._body(function.node, function.output, scope)

    def _body(
        self, nodes: Sequence[onnx.NodeProto], outputs: Sequence[str], scope: Scope
    ) -> list[Item]:
        for node in source.needed(nodes, outputs):
            self._node(node, scope)
        return [scope[name] for name in outputs]


def _definition(
    schema: Any, node: onnx.NodeProto, inputs: list[Item], given: Attributes
) -> onnx.FunctionProto:
    """The function body with which the ONNX standard defines an op that `OPSET` lacks."""
    function = onnx.FunctionProto()
    if schema.has_function:
        function.CopyFrom(schema.function_body)
        return function
    if not schema.has_context_dependent_function:
        raise Unsupported("capsc does not support this op.")
    call = onnx.helper.make_node(node.op_type, node.input, node.output, **given)
    types = [
        onnx.helper.make_tensor_type_proto(x.dtype, shape_of(x)) if x else onnx.TypeProto()
        for x in inputs
    ]
    encoded = [kind.SerializeToString() for kind in types]
    function.ParseFromString(
        schema.get_context_dependent_function(call.SerializeToString(), encoded)
    )
    return function


def _attributes(node: onnx.NodeProto, scope: Scope) -> Attributes:
    values = {
        a.name: scope.attributes.get(a.ref_attr_name) if a.ref_attr_name else _attribute(a)
        for a in node.attribute
    }
    return {name: value for name, value in values.items() if value is not None and value != []}


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    if attribute.type == onnx.AttributeProto.STRINGS:
        return [text.decode() for text in value]
    return value.decode() if isinstance(value, bytes) else value


def _constant(attributes: Attributes) -> Array:
    """The value of a Constant node. One with no attribute left held an empty list."""
    name, content = next(iter(attributes.items()), ("value_ints", []))
    if isinstance(content, onnx.TensorProto):
        return _array(content)
    return np.array(content, np.int64 if name.startswith("value_int") else np.float32)


def _array(tensor: onnx.TensorProto) -> Array:
    limits.check_tensor(tensor.name, tensor.dims)
    try:
        return onnx.numpy_helper.to_array(tensor)
    except _MALFORMED:
        raise CapscError(
            f"The data of tensor '{tensor.name}' does not match its shape and type.", EXPORT_AGAIN
        ) from None
