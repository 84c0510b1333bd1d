"""Static analysis of one standard ONNX node: its result types, and its value on constants."""

from typing import Any

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir.errors import CapscError
from capsc.ir.graph import IR_VERSION, OPSET, Array, Shape, constant_of, shape_of
from capsc.ir.graph_builder import Operands
from capsc.ir.session import Session

Attributes = dict[str, Any]
TensorType = tuple[Shape, np.dtype[Any]]

_OPSETS = [onnx.helper.make_opsetid("", OPSET)]


class Unsupported(Exception):
    """Why the current node cannot be imported. The code that catches it adds the node's name."""


def known(value: ir.Value | None, what: str) -> Array:
    """The content of an operand that must be a constant. `what` names it in the refusal."""
    array = constant_of(value)
    if array is None:
        raise Unsupported(f"{what} depends on the data, and capsc must know it when it compiles.")
    return array


def node_proto(
    op_type: str, inputs: Operands, attributes: Attributes, count: int
) -> onnx.NodeProto:
    """A free-standing node with `count` outputs, whose tensors are named by position."""
    names = ["" if value is None else f"input{index}" for index, value in enumerate(inputs)]
    node = onnx.helper.make_node(op_type, names, [f"output{index}" for index in range(count)])
    try:
        node.attribute.extend(onnx.helper.make_attribute(*item) for item in attributes.items())
    except (TypeError, ValueError):
        raise Unsupported("one of its attributes is damaged.") from None
    return node


def infer_types(node: onnx.NodeProto, inputs: Operands) -> list[TensorType] | None:
    """The shape and type of each result, or None if the operands' shapes do not decide them."""
    types, data = {}, {}
    for name, value in zip(node.input, inputs, strict=True):
        if value is not None:
            types[name] = onnx.helper.make_tensor_type_proto(int(value.dtype or 0), shape_of(value))
            if (array := constant_of(value)) is not None and array.ndim < 2:  # shapes, axes, …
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


class Evaluator:
    """Runs nodes whose inputs are all constants. An unrolled loop reuses its sessions."""

    def __init__(self) -> None:
        self._sessions: dict[bytes, Session] = {}

    def __call__(self, node: onnx.NodeProto, inputs: Operands) -> list[Array]:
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
            return list(self._sessions[key](feeds).values())
        except CapscError as error:
            raise Unsupported(error.cause) from None
