"""Building a graph node by node, so that every shape is static and every constant is folded."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir
from numpy.typing import ArrayLike

from capsc.frontends import limits
from capsc.frontends.onnx.converted import is_sound
from capsc.ir.errors import CapscError
from capsc.ir.graph import (
    DOMAIN,
    IR_VERSION,
    OPSET,
    Array,
    Shape,
    constant_of,
    dtype_of,
    name_of,
    new_model,
    new_value,
    shape_of,
)
from capsc.ir.ops import FloatOp, op_of
from capsc.ir.session import Session

Operands = Sequence[ir.Value | None]
Attributes = dict[str, Any]

_OPSETS = [onnx.helper.make_opsetid("", OPSET)]
_RESHAPES = {"Flatten", "Reshape", "Squeeze", "Unsqueeze"}
_NEVER_FOLDED = {"DequantizeLinear"}  # the integers and the scale of a quantized weight matter


class Unsupported(Exception):
    """Why the node at hand cannot be taken. Whoever knows the source node adds its name."""


def narrowed(element: ir.DataType) -> ir.DataType:
    """Every width of float becomes float32."""
    wide = (ir.DataType.DOUBLE, ir.DataType.FLOAT16, ir.DataType.BFLOAT16)
    return ir.DataType.FLOAT if element in wide else element


def known(value: ir.Value | None, what: str) -> Array:
    array = constant_of(value)
    if array is None:
        raise Unsupported(f"{what} depends on the data, and capsc must know it when it compiles.")
    return array


class Names:
    """Hands out each name once. A reserved name goes only to someone who asks for it exactly."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = set(reserved)
        self._counts: dict[str, int] = {}

    def fresh(self, stem: str) -> str:
        name = stem
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}_{self._counts[stem]}"
        self._taken.add(name)
        return name


class Builder:
    """Takes nodes of `OPSET`. One that changes nothing, repeats another or is constant goes."""

    def __init__(self, name: str, reserved: Iterable[str]) -> None:
        self.model = new_model(name)
        self._names = Names(reserved)
        self.label = "node"
        """What the next nodes and their results are named after."""
        self._made: set[ir.Value] = set()
        self._results: dict[str, list[ir.Value]] = {}
        self._node_names = Names()
        self._sessions: dict[bytes, Session] = {}
        self._constant_bytes = 0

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
        """The `count` results of a standard op."""
        given = [value for value in inputs if value is not None]
        node = _node_proto(op_type, inputs, attributes, count)
        types = _infer(node, inputs)
        for shape, _ in types or ():
            limits.check_tensor(self.label, shape)
        if op_type not in _NEVER_FOLDED and all(v.const_value is not None for v in given):
            return self._fold(node, inputs)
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

    def add_capsule_op(self, op_type: str, inputs: Operands, attributes: Attributes) -> ir.Value:
        """One of our own float ops, from a file that capsc wrote."""
        node = ir.node(op_type, inputs, attributes, domain=DOMAIN, name=self.label)
        op = op_of(node)
        if not isinstance(op, FloatOp):
            raise Unsupported("it belongs to a compiled model. Give capsc the float model.")
        if not inputs or inputs[0] is None or not is_sound(op, shape_of(inputs[0])):
            raise Unsupported("its inputs or attributes are damaged. Convert the model again.")
        for index in range(len(inputs)):
            node.replace_input_with(index, None)
        types = [(op.output_shape(shape_of(inputs[0])), np.dtype(np.float32))]
        return self._append(op_type, inputs, attributes, types, DOMAIN)[0]

    def begin(self, label: str) -> None:
        """Start on the next source node."""
        self.label = label
        self._made.clear()

    def name_results(self, names: Iterable[str], results: Iterable[object]) -> None:
        """Give the source's reserved `names` to those of `results` that are new since `begin`."""
        for name, value in zip(names, results, strict=True):
            if isinstance(value, ir.Value) and value in self._made:
                self._made.remove(value)
                value.name = name

    def add_output(self, name: str, value: ir.Value) -> None:
        if value.is_graph_input() or value.is_graph_output():
            self._results.clear()
            types = [(shape_of(value), dtype_of(value))]
            value = self._append("Reshape", [value, self.ints(*shape_of(value))], {}, types)[0]
        value.name = name
        self.model.graph.outputs.append(value)

    def _value(self, shape: Shape, dtype: np.dtype[Any]) -> ir.Value:
        value = new_value(self._names.fresh(f"{self.label}.t"), shape, dtype)
        self._made.add(value)
        return value

    def _append(
        self,
        op_type: str,
        inputs: Operands,
        attributes: Attributes,
        types: Sequence[tuple[Shape, np.dtype[Any]]],
        domain: str = "",
    ) -> list[ir.Value]:
        key = repr((op_type, [_identity(value) for value in inputs], attributes, len(types)))
        if key in self._results:
            return self._results[key]
        limits.check(len(self.model.graph), limits.NODES, "Nodes in the model")
        outputs = self._results[key] = [self._value(shape, dtype) for shape, dtype in types]
        name = self._node_names.fresh(self.label)
        node = ir.node(op_type, inputs, attributes, domain=domain, outputs=outputs, name=name)
        self.model.graph.append(node)
        return outputs

    def _fold(self, node: onnx.NodeProto, inputs: Operands) -> list[ir.Value]:
        feeds = {
            name: known(value, "an input")
            for name, value in zip(node.input, inputs, strict=True)
            if name
        }
        declared = [
            onnx.helper.make_tensor_value_info(name, ir.DataType.from_numpy(array.dtype), None)
            for name, array in feeds.items()
        ]
        graph = onnx.helper.make_graph([node], "fold", declared, [])
        key = graph.SerializeToString()
        try:
            if key not in self._sessions:
                proto = onnx.helper.make_model(graph, opset_imports=_OPSETS, ir_version=IR_VERSION)
                self._sessions[key] = Session(proto, node.output)
            return [self.constant(array) for array in self._sessions[key](feeds).values()]
        except CapscError as error:
            raise Unsupported(error.cause) from None


def _identity(value: ir.Value | None) -> object:
    """Equal for two operands only if their numbers are."""
    array = constant_of(value)
    return id(value) if array is None or array.size > 16 else (array.dtype.str, array.tolist())


def _node_proto(
    op_type: str, inputs: Operands, attributes: Attributes, count: int
) -> onnx.NodeProto:
    names = ["" if value is None else f"input{index}" for index, value in enumerate(inputs)]
    node = onnx.helper.make_node(op_type, names, [f"output{index}" for index in range(count)])
    try:
        node.attribute.extend(onnx.helper.make_attribute(*item) for item in attributes.items())
    except (TypeError, ValueError):
        raise Unsupported("one of its attributes is damaged.") from None
    return node


def _infer(node: onnx.NodeProto, inputs: Operands) -> list[tuple[Shape, np.dtype[Any]]] | None:
    """The shape and type of each result, or None if the operands' shapes do not decide them."""
    types, data = {}, {}
    for name, value in zip(node.input, inputs, strict=True):
        if value is not None:
            types[name] = onnx.helper.make_tensor_type_proto(int(value.dtype or 0), shape_of(value))
            if (array := constant_of(value)) is not None and array.ndim < 2:
                data[name] = onnx.numpy_helper.from_array(array, name)
    try:
        schema = onnx.defs.get_schema(node.op_type, OPSET)
        inferred = onnx.shape_inference.infer_node_outputs(
            schema, node, types, data, opset_imports=_OPSETS, ir_version=IR_VERSION
        )
    except Exception as error:  # from C++, with no common base class
        shapes = ", ".join(str(list(shape_of(value))) for value in inputs if value is not None)
        detail = str(error).split("\n")[0].split("] ", 1)[-1].rstrip(".")
        raise Unsupported(f"it is not valid on inputs of shape {shapes}: {detail}.") from None
    if node.op_type == "GroupNormalization":  # the standard gives it no shape rule
        inferred = {node.output[0]: types[node.input[0]]}
    results = []
    for name in node.output:
        tensor = inferred.get(name, onnx.TypeProto()).tensor_type
        if not tensor.HasField("shape") or not all(
            d.HasField("dim_value") for d in tensor.shape.dim
        ):
            return None
        shape = tuple(dim.dim_value for dim in tensor.shape.dim)
        results.append((shape, ir.DataType(tensor.elem_type).numpy()))
    return results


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


def tidy(graph: ir.Graph) -> None:
    """Drop the nodes that no output needs; make initializers of the constants that are used."""
    for node in reversed(list(graph)):
        if not any(value.uses() or value.is_graph_output() for value in node.outputs):
            graph.remove(node, safe=True)
    used = {v: None for node in graph for v in node.inputs if v and v.const_value is not None}
    graph.initializers.clear()
    for value in used:
        assert value.const_value is not None
        value.const_value.name = name_of(value)
        graph.register_initializer(value)
