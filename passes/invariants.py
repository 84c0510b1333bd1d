"""The properties of a graph that passes require and ensure."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import DOMAIN, activations, constant_of, dtype_of, shape_of, tensors
from capsc.ir.ops import IntegerOp, Op, QConv, QCopy, QResample, RunningPoolOp, WindowOp, op_of
from capsc.ir.ports import has_port
from capsc.ir.quantization import find_qparams
from capsc.passes.base import Invariant


def _is_a(node: ir.Node, kind: type[Op]) -> bool:
    """Unlike `op_of`, this leaves an unknown op for the pass itself to refuse."""
    return node.domain == DOMAIN and issubclass(Op.REGISTRY.get(node.op_type, Op), kind)


def _malformed(graph: ir.Graph) -> Iterator[str]:
    for name, count in Counter(value.name for value in tensors(graph) if value.name).items():
        if count > 1:
            yield f"{count} tensors are named '{name}'"
    defined = set(graph.inputs)
    for node in graph:
        if not defined.issuperset(activations(node)):
            yield f"node '{node.name}' reads a tensor that no earlier node writes"
        defined.update(node.outputs)


def _not_float(graph: ir.Graph) -> Iterator[str]:
    yield from _malformed(graph)
    for value in graph.inputs:
        if value.shape is None or not value.shape.is_static():
            yield f"input '{value.name}' has no static shape"
    yield from (f"node '{node.name}' is an integer op" for node in graph if _is_a(node, IntegerOp))


def _not_simplified(graph: ir.Graph) -> Iterator[str]:
    for node in graph:
        if node.domain or activations(node) != list(node.inputs[:1]):
            continue
        if node.op_type == "BatchNormalization" and len(node.outputs) == 1:
            yield f"node '{node.name}' is a BatchNormalization with constant parameters"
        if node.op_type == "Gemm":
            attributes = {name: each.value for name, each in node.attributes.items()}
            if attributes != {"transB": 1} or constant_of(node.inputs[-1]) is None:
                yield f"node '{node.name}' is not a plain Gemm with [outputs, inputs] weights"


def _not_integer(graph: ir.Graph) -> Iterator[str]:
    yield from _malformed(graph)
    for value in tensors(graph):
        if (params := find_qparams(value)) is None or params.dtype != dtype_of(value):
            yield f"tensor '{value.name}' has no quantization parameters of its own type"
    for node in graph:
        op, inputs, output = op_of(node), activations(node), node.outputs[0]
        shapes = [shape_of(value) for value in node.outputs]
        if not isinstance(op, IntegerOp):
            if node.op_type != "Reshape":
                yield f"node '{node.name}' is a {node.op_type}"
        elif op.dtype != dtype_of(output):
            yield f"node '{node.name}' writes {op.dtype} to a tensor of {dtype_of(output)}"
        elif (written := op.output_shapes(*map(shape_of, inputs))) != shapes:
            yield f"node '{node.name}' writes {written} to tensors of shapes {shapes}"
        elif isinstance(op, QConv) and op.input_dtype != dtype_of(inputs[0]):
            yield f"node '{node.name}' takes {op.input_dtype}, and is given {dtype_of(inputs[0])}"
        elif isinstance(op, QConv) and not op.has_known_widths:
            yield f"node '{node.name}' has {op.weight_bits}-bit weights for {op.input_dtype}"


def _not_hwc(graph: ir.Graph) -> Iterator[str]:
    for node in graph:
        if isinstance(op := op_of(node), WindowOp | QResample):
            shape = shape_of(activations(node)[0])
            if len(shape) != 4 or shape[0] != 1:
                yield f"node '{node.name}' reads {shape}, which is not [1, H, W, C]"
            elif isinstance(op, QConv) and shape[3] != op.weights.shape[3] * op.groups:
                yield f"node '{node.name}' reads {shape}, whose last axis is not its channels"


def _not_laid_out(graph: ir.Graph) -> Iterator[str]:
    yield from _not_hwc(graph)
    for node in graph:
        if isinstance(op := op_of(node), QCopy):
            in_order = np.arange(math.prod(shape_of(activations(node)[0])))
            if np.array_equal(op.index().ravel(), in_order):
                yield f"node '{node.name}' is a copy that moves nothing"


def _unused_nodes(graph: ir.Graph) -> Iterator[str]:
    for node in graph:
        if not any(value.uses() or value.is_graph_output() for value in node.outputs):
            yield f"nothing reads node '{node.name}'"


def _missing_ports(graph: ir.Graph) -> Iterator[str]:
    ends = (*graph.inputs, *graph.outputs)
    return (f"tensor '{value.name}' has none" for value in ends if not has_port(value))


def _running_pools(graph: ir.Graph) -> Iterator[str]:
    return (f"node '{node.name}' is one" for node in graph if _is_a(node, RunningPoolOp))


FLOAT = Invariant("a canonical float graph", _not_float)
"""Nodes in order, unique tensor names, static input shapes, and no integer op."""
SIMPLIFIED = Invariant("a simplified graph", _not_simplified)
"""Dense layers are in their one form, and constant batch normalizations are folded or lowered."""
INTEGER = Invariant("an integer graph", _not_integer)
"""Only integer ops and Reshapes, each agreeing with the types and shapes of its tensors."""
HWC = Invariant("images in HWC order", _not_hwc)
LAID_OUT = Invariant("the final layout", _not_laid_out)
"""HWC, and no copy where a Reshape would do."""
NO_UNUSED_NODES = Invariant("no unused nodes", _unused_nodes)
PORTS = Invariant("a port on each input and output", _missing_ports)
NO_RUNNING_POOLS = Invariant("no running pools", _running_pools)
"""Their windows must stay as they are."""
