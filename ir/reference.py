"""An integer graph, run by its ops' reference kernels in NumPy alone."""

from collections.abc import Iterator, Mapping, Sequence

import onnx_ir as ir

from capsc.ir.graph import Array, activations, name_of, shape_of
from capsc.ir.ops import IntegerOp, op_of


def run_node(node: ir.Node, inputs: Sequence[Array]) -> list[Array]:
    """The result for each output. Every array has an extra, leading axis of samples."""
    if isinstance(op := op_of(node), IntegerOp):
        return op.run_all(*inputs)
    assert node.op_type == "Reshape"
    return [inputs[0].reshape(-1, *shape_of(node.outputs[0]))]


def trace_all(model: ir.Model, feeds: Mapping[str, Array]) -> Iterator[tuple[ir.Value, Array]]:
    """Each output of each node, with its result. Every array has a leading axis of samples.

    A feed for an inner tensor is what its readers get, in place of its result.
    """
    known = {value: feeds[name_of(value)] for value in model.graph.inputs}
    last_reader = {value: node for node in model.graph for value in activations(node)}
    for node in model.graph:
        results = run_node(node, [known[value] for value in activations(node)])
        known = {value: x for value, x in known.items() if last_reader.get(value) is not node}
        for value, result in zip(node.outputs, results, strict=True):
            known[value] = feeds.get(name_of(value), result)
            yield value, result


def trace(model: ir.Model, feeds: Mapping[str, Array]) -> Iterator[tuple[ir.Node, Array]]:
    """As `trace_all`, but each node with the result for its first output."""
    for value, result in trace_all(model, feeds):
        if (node := value.producer()) and value is node.outputs[0]:
            yield node, result


def evaluate(model: ir.Model, feeds: Mapping[str, Array]) -> list[Array]:
    """The outputs of `model`, in order."""
    results = {value: feeds[name_of(value)] for value in model.graph.inputs}
    results |= {value: x for value, x in trace_all(model, feeds) if value.is_graph_output()}
    return [results[value] for value in model.graph.outputs]
