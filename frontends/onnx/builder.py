"""The importer's graph builder, which infers static shapes and simplifies as nodes are added."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike

from capsc.frontends import limits
from capsc.frontends.onnx.converted import is_sound
from capsc.frontends.onnx.inference import (
    Attributes,
    Evaluator,
    TensorType,
    Unsupported,
    infer_types,
    known,
    node_proto,
)
from capsc.frontends.onnx.recurrent import keep_cell_metadata
from capsc.ir.attributes import attributes_of
from capsc.ir.editing import collect_initializers, remove_unused
from capsc.ir.graph import (
    DOMAIN,
    Shape,
    constant_of,
    dtype_of,
    name_of,
    new_model,
    shape_of,
    tensors,
)
from capsc.ir.graph_builder import GraphBuilder, Operands
from capsc.ir.ops import FloatOp, PortOp, op_of

_RESHAPES = {"Flatten", "Reshape", "Squeeze", "Unsqueeze"}
_NEVER_FOLDED = {"DequantizeLinear"}  # the integers and the scale of a quantized weight matter
_SMALL_CONSTANT = 16
"""Constants of up to this many elements, such as shapes and axes, are compared by content."""


def narrowed(element: ir.DataType) -> ir.DataType:
    """Every width of float becomes float32."""
    wide = (ir.DataType.DOUBLE, ir.DataType.FLOAT16, ir.DataType.BFLOAT16)
    return ir.DataType.FLOAT if element in wide else element


class FoldingBuilder(GraphBuilder):
    """Builds a new `model` from nodes of `OPSET`. End with `finish`.

    It folds constants, drops no-ops and reuses common subexpressions. The `reserved` names are
    the source's: only `name_results` and `add_output` give them out.
    """

    def __init__(self, name: str, reserved: Iterable[str]) -> None:
        self.model = new_model(name)
        super().__init__(self.model.graph)
        self.tensor_names.reserve(reserved)
        self.label = "node"
        """What the next nodes and their results are named after."""
        self._new_values: set[ir.Value] = set()
        self._subexpressions: dict[str, list[ir.Value]] = {}
        self._evaluate = Evaluator()
        self._constant_bytes = 0

    @classmethod
    def rebuilding(cls, model: ir.Model) -> tuple[Self, dict[ir.Value, ir.Value]]:
        """A builder for a new version of `model`, and its copy of each initializer."""
        graph = model.graph
        builder = cls(graph.name or "model", [*map(name_of, tensors(graph)), *graph.initializers])
        builder.model.metadata_props.update(model.metadata_props)
        copies = {}
        for name, value in graph.initializers.items():
            copies[value] = builder.constant(known(value, name))
            copies[value].name = name
            copies[value].metadata_props.update(value.metadata_props)
        return builder, copies

    def __call__(self, op_type: str, *inputs: ir.Value | None, **attributes: Any) -> ir.Value:
        return self.add(op_type, inputs, attributes)[0]

    def constant(self, content: ArrayLike) -> ir.Value:
        array = np.asarray(content, order="C")
        with np.errstate(over="ignore"):
            array = array.astype(narrowed(ir.DataType.from_numpy(array.dtype)).numpy(), copy=False)
        self._constant_bytes += array.nbytes
        limits.check(self._constant_bytes, limits.MODEL_BYTES, "Bytes of constants in the model")
        value = self._value(array.shape, array.dtype)
        value.const_value = ir.Tensor(array)
        return value

    def ints(self, *numbers: int) -> ir.Value:
        return self.constant(np.array(numbers, np.int64))

    def reshape(self, x: ir.Value, shape: Shape) -> ir.Value:
        if shape == shape_of(x):
            return x
        if (array := constant_of(x)) is not None:
            return self.constant(array.reshape(shape))
        return self._append("Reshape", [x, self.ints(*shape)], {}, [(shape, dtype_of(x))])[0]

    def add(
        self, op_type: str, inputs: Operands, attributes: Attributes, count: int = 1
    ) -> list[ir.Value]:
        """Add a standard op with `count` outputs, or whatever simpler thing gives its results."""
        given = [value for value in inputs if value is not None]
        node = node_proto(op_type, inputs, attributes, count)
        types = infer_types(node, inputs)
        for shape, _ in types or ():
            limits.check_tensor(self.label, shape)
        if op_type not in _NEVER_FOLDED and all(v.const_value is not None for v in given):
            return [self.constant(array) for array in self._evaluate(node, inputs)]
        if types is None:
            raise Unsupported("the shape of its result depends on the data.")
        shape, dtype = types[0]
        if 0 in shape and count == 1:
            return [self.constant(np.zeros(shape, dtype))]
        if op_type == "Concat":
            inputs = given = [value for value in given if 0 not in shape_of(value)]
        if op_type == "Reshape" and count == 1:
            if np.prod(shape) != np.prod(shape_of(given[0])):
                raise Unsupported(f"it cannot make {list(shape)} of {list(shape_of(given[0]))}.")
            if shape_of(given[0]) != shape == tuple(known(given[1], "its shape")):
                return self._append(op_type, inputs, {}, types)
        if count == 1 and _keeps_order(op_type, given, attributes, shape, dtype):
            return [self.reshape(given[0], shape)]
        if op_type == "Mul" and any(_is_zero(value) for value in given):
            return [self.constant(np.zeros(shape, dtype))]  # a spelling of zeros_like
        return self._append(op_type, inputs, attributes, types)

    def add_float_op(
        self, op_type: str, inputs: Operands, attributes: Attributes
    ) -> list[ir.Value]:
        """Add an `ai.capsc` float op, from a file that `capsc convert` wrote."""
        node = ir.node(op_type, inputs, attributes, domain=DOMAIN, name=self.label)
        op = op_of(node)
        if not isinstance(op, FloatOp) or isinstance(op, PortOp):
            raise Unsupported("it belongs to a compiled model. Give capsc the float model.")
        if not inputs or inputs[0] is None or not is_sound(op, inputs):
            raise Unsupported("its inputs or attributes are damaged. Convert the model again.")
        for index in range(len(inputs)):
            node.replace_input_with(index, None)
        types = [(shape, np.dtype(np.float32)) for shape in op.output_shapes(shape_of(inputs[0]))]
        return self._append(op_type, inputs, attributes, types, DOMAIN)

    def copy_node(self, node: ir.Node, inputs: Operands) -> list[ir.Value]:
        """Add the op of `node`, which belongs to another graph, on new `inputs`."""
        if node.domain:
            return self.add_float_op(node.op_type, inputs, attributes_of(node))
        results = self.add(node.op_type, inputs, attributes_of(node), len(node.outputs))
        keep_cell_metadata(node.metadata_props, results)
        return results

    def begin(self, label: str) -> None:
        """Start on the next source node, which is called `label`."""
        self.label = label
        self._new_values.clear()

    def name_results(self, names: Iterable[str], results: Iterable[object]) -> None:
        """Give the source's reserved `names` to those of `results` that are new since `begin`."""
        for name, value in zip(names, results, strict=True):
            if name and isinstance(value, ir.Value) and value in self._new_values:
                self._new_values.remove(value)
                value.name = name

    def add_output(self, name: str, value: ir.Value) -> None:
        """Make `value` the output `name`, through a Reshape if it is a port already."""
        if value.is_graph_input() or value.is_graph_output():
            self._subexpressions.clear()
            types = [(shape_of(value), dtype_of(value))]
            value = self._append("Reshape", [value, self.ints(*shape_of(value))], {}, types)[0]
        value.name = name
        self.graph.outputs.append(value)

    def finish(self) -> ir.Model:
        """Remove dead nodes, and make initializers of the constants that are still read."""
        remove_unused(self.graph)
        collect_initializers(self.graph)
        return self.model

    def _value(self, shape: Shape, dtype: np.dtype[Any]) -> ir.Value:
        value = self.new_tensor(f"{self.label}.t", shape, dtype)
        self._new_values.add(value)
        return value

    def _append(
        self,
        op_type: str,
        inputs: Operands,
        attributes: Attributes,
        types: Sequence[TensorType],
        domain: str = "",
    ) -> list[ir.Value]:
        key = repr((op_type, [_identity(value) for value in inputs], attributes, len(types)))
        if key in self._subexpressions:
            return self._subexpressions[key]
        limits.check(len(self.graph), limits.NODES, "Nodes in the model")
        outputs = self._subexpressions[key] = [self._value(shape, dtype) for shape, dtype in types]
        self.emit(op_type, inputs, outputs, self.label, attributes, domain)
        return outputs


def _identity(value: ir.Value | None) -> object:
    """A key that two operands share only if they hold the same numbers."""
    array = constant_of(value)
    return (
        id(value)
        if array is None or array.size > _SMALL_CONSTANT
        else (array.dtype.str, array.tolist())
    )


def _keeps_order(
    op_type: str, inputs: list[ir.Value], attributes: Attributes, shape: Shape, dtype: np.dtype[Any]
) -> bool:
    """Whether the result is the first input's elements, in the same order."""
    source = shape_of(inputs[0])
    if np.prod(shape) != np.prod(source) or dtype != dtype_of(inputs[0]):
        return False
    match op_type:
        case "Concat" | "Max" | "Mean" | "Min" | "Sum":
            return len(inputs) == 1
        case "Transpose":
            perm = attributes.get("perm", range(len(source))[::-1])
            return list(perm) == sorted(perm)
        case "Slice":
            return len(inputs) < 5 or bool((known(inputs[4], "its step") > 0).all())
        case "Gather" if (indices := constant_of(inputs[1])) is not None:
            return np.array_equal(indices.ravel(), np.arange(indices.size))
        case "Pad":
            return _is_zero(inputs[1])
    return op_type in _RESHAPES | {"Cast", "Expand", "Split", "Tile"}


def _is_zero(value: ir.Value) -> bool:
    array = constant_of(value)
    return array is not None and not np.count_nonzero(array)
