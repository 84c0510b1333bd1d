"""Integer graphs in onnxruntime, with our ops' NumPy kernels as a Python custom op.

Such an op has one fixed signature and only scalar attributes. So each node becomes standard ops
that pack its inputs into one matrix, a call of the one custom op, which finds the kernel by a key,
and standard ops that unpack the outputs. The matrix has a row for each sample, and is float64,
which holds every value of up to 32 bits exactly.
"""

import importlib.util
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import onnx
import onnx_ir as ir
from onnx import TensorProto, helper

from capsc.ir.errors import CapscError, NodeError
from capsc.ir.graph import (
    DOMAIN,
    DOMAIN_VERSION,
    IR_VERSION,
    OPSET,
    Array,
    activations,
    dtype_of,
    name_of,
    shape_of,
    tensors,
)
from capsc.ir.ops import IntegerOp, op_of

Kernel = Callable[[Array], Array]
"""From a node's packed inputs to its packed outputs."""

_CUSTOM_OP = "NumPyKernel"
_kernels: WeakValueDictionary[int, Kernel] = WeakValueDictionary()
_keys = itertools.count()


def is_available() -> bool:
    return importlib.util.find_spec("onnxruntime_extensions") is not None


@cache
def library() -> str:
    """Declare the custom op, and return the path of the library that a session must register."""
    with _hidden("torch"), _hidden("transformers"):  # optional for it, and seconds to import
        from onnxruntime_extensions import PyCustomOpDef, get_library_path, onnx_op

    onnx_op(
        op_type=f"{DOMAIN}::{_CUSTOM_OP}",
        inputs=[PyCustomOpDef.dt_double],
        outputs=[PyCustomOpDef.dt_double],
        attrs={"key": PyCustomOpDef.dt_int64},
    )(lambda packed, key: _kernels[key](packed))
    return str(get_library_path())


class LoweredGraph:
    """An integer graph as `proto`, which onnxruntime can run for as long as this object lives.

    Every tensor keeps its name, type and shape. If `batched`, it gains a leading axis of samples.
    """

    def __init__(self, graph: ir.Graph, batched: bool) -> None:
        if not is_available():
            raise CapscError(
                "An integer graph runs in onnxruntime only with onnxruntime-extensions, "
                "which is not installed.",
                "Install it (it needs Python 3.13 or earlier), or use Build.run, which runs the C.",
            )
        self._batched = batched
        self._kernels: list[Kernel] = []
        self._nodes: list[onnx.NodeProto] = []
        taken = set(map(name_of, tensors(graph)))
        self._names = (name for n in itertools.count() if (name := f"packed.{n}") not in taken)
        for node in graph:
            self._lower(node)
        inputs, outputs = (list(map(self._declare, ends)) for ends in (graph.inputs, graph.outputs))
        opsets = [helper.make_opsetid("", OPSET), helper.make_opsetid(DOMAIN, DOMAIN_VERSION)]
        lowered = helper.make_graph(self._nodes, graph.name or "integer", inputs, outputs)
        self.proto = helper.make_model(lowered, ir_version=IR_VERSION, opset_imports=opsets)

    def _declare(self, value: ir.Value) -> onnx.ValueInfoProto:
        shape: list[str | int] = [*["samples"] * self._batched, *shape_of(value)]
        return helper.make_tensor_value_info(name_of(value), _element_type(value), shape)

    def _lower(self, node: ir.Node) -> None:
        inputs, op = activations(node), op_of(node)
        if isinstance(op, IntegerOp):
            key, kernel = next(_keys), partial(_run_packed, op, inputs)
            _kernels[key] = kernel
            self._kernels.append(kernel)
            packed = self._add(_CUSTOM_OP, [self._pack(inputs)], domain=DOMAIN, key=key)
            self._unpack(packed, node.outputs)
        elif node.op_type == "Reshape":
            self._define(node.outputs[0], name_of(inputs[0]))
        else:
            cause = "it has no place in an integer graph."
            raise NodeError(node, cause, "Compile the model again.")

    def _pack(self, values: Sequence[ir.Value]) -> str:
        columns = []
        for value in values:
            flat = self._add("Reshape", [name_of(value), self._integers(-1, _count(value))])
            columns.append(self._add("Cast", [flat], to=TensorProto.DOUBLE))
        return self._add("Concat", columns, axis=1)

    def _unpack(self, packed: str, values: Sequence[ir.Value]) -> None:
        parts, counts = [next(self._names) for _ in values], self._integers(*map(_count, values))
        self._nodes.append(helper.make_node("Split", [packed, counts], parts, axis=1))
        for value, part in zip(values, parts, strict=True):
            self._define(value, self._add("Cast", [part], to=_element_type(value)))

    def _define(self, value: ir.Value, source: str) -> None:
        """Give the tensor `source` the name and the shape of `value`."""
        shape = self._integers(*[-1] * self._batched, *shape_of(value))
        self._nodes.append(helper.make_node("Reshape", [source, shape], [name_of(value)]))

    def _integers(self, *values: int) -> str:
        tensor = onnx.numpy_helper.from_array(np.array(values, np.int64))
        return self._add("Constant", [], value=tensor)

    def _add(self, op_type: str, inputs: Sequence[str], **attributes: Any) -> str:
        """Append a node, and return the name of its output."""
        output = next(self._names)
        self._nodes.append(helper.make_node(op_type, inputs, [output], **attributes))
        return output


def _run_packed(op: IntegerOp, inputs: Sequence[ir.Value], packed: Array) -> Array:
    columns = np.split(packed, np.cumsum(list(map(_count, inputs)))[:-1], axis=1)
    arrays = [
        x.astype(dtype_of(value)).reshape(-1, *shape_of(value))
        for value, x in zip(inputs, columns, strict=True)
    ]
    results = [y.reshape(len(packed), -1) for y in op.run_all(*arrays)]
    return np.ascontiguousarray(np.concatenate(results, axis=1), np.float64)


def _count(value: ir.Value) -> int:
    return math.prod(shape_of(value))


def _element_type(value: ir.Value) -> int:
    return helper.np_dtype_to_tensor_dtype(dtype_of(value))


@contextmanager
def _hidden(module: str) -> Iterator[None]:
    """Make the import of `module` fail, unless it is loaded already."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault(module, None)
    try:
        yield
    finally:
        if modules[module] is None:
            del modules[module]
