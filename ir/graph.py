"""Small helpers over onnx-ir graphs whose shapes are all static."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]

DOMAIN = "ai.capsc"
DOMAIN_VERSION = 2
"""The newest format version of ONNX files that hold our ops. Only a model with state needs it."""
STATELESS_VERSION = 1
OPSET = 21
"""The version of the standard ops in every graph past the frontends."""
IR_VERSION = 10


def name_of(value: ir.Value) -> str:
    assert value.name, "every value past the frontends has a name"
    return value.name


def shape_of(value: ir.Value) -> Shape:
    assert value.shape is not None, f"{value.name} has no shape"
    return tuple(value.shape.numpy())


def dtype_of(value: ir.Value) -> np.dtype[Any]:
    assert value.dtype is not None, f"{value.name} has no type"
    return value.dtype.numpy()


def constant_of(value: ir.Value | None) -> Array | None:
    if value is None or value.const_value is None:
        return None
    return value.const_value.numpy()


def activations(node: ir.Node) -> list[ir.Value]:
    """The inputs of `node` that are computed at run time."""
    return [value for value in node.inputs if value is not None and value.const_value is None]


def tensors(graph: ir.Graph) -> Iterator[ir.Value]:
    """Every value that is computed at run time, inputs first."""
    yield from graph.inputs
    for node in graph:
        yield from node.outputs


def new_value(name: str, shape: Shape, dtype: DTypeLike = np.float32) -> ir.Value:
    element = ir.DataType.from_numpy(np.dtype(dtype))
    return ir.Value(name=name, shape=ir.Shape(shape), type=ir.TensorType(element))


def add_constant(graph: ir.Graph, name: str, array: Array) -> ir.Value:
    """Register an initializer, numbering its name if that is taken."""
    unique, number = name, 1
    while unique in graph.initializers:
        number += 1
        unique = f"{name}_{number}"
    value = new_value(unique, array.shape, array.dtype)
    value.const_value = ir.Tensor(np.asarray(array, order="C"), name=unique)
    graph.register_initializer(value)
    return value


def new_model(name: str) -> ir.Model:
    opsets = {"": OPSET, DOMAIN: STATELESS_VERSION}
    graph = ir.Graph([], [], nodes=[], name=name, opset_imports=opsets)
    return ir.Model(graph, ir_version=IR_VERSION, producer_name="capsc")


def typed(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """With tensors and lists of integers as `Attr`s. onnx-ir is slow to infer those types."""

    def convert(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple) and set(map(type, value)) == {int}:
            return ir.AttrInt64s(name, value)
        return ir.AttrTensor(name, value) if type(value) is ir.Tensor else value

    return {name: convert(name, value) for name, value in attributes.items()}
