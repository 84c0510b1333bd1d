"""An integer graph, run by its ops' reference kernels in NumPy alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import onnx_ir as ir

from capsc.ir.graph import Array, activations, name_of, shape_of
from capsc.ir.ops import IntegerOp, op_of


def run_node(node: ir.Node, inputs: Sequence[Array]) -> list[Array]:
    """The result for each output. Every array has an extra, leading axis of samples."""
    if isinstance(op := op_of(node), IntegerOp):
        return op.run_all(*inputs)
    return _reshape(node, *inputs)


def _reshape(node: ir.Node, *inputs: Array) -> list[Array]:
    assert node.op_type == "Reshape"
    return [inputs[0].reshape(-1, *shape_of(node.outputs[0]))]


def prepared(model: ir.Model) -> Callable[[Mapping[str, Array]], list[Array]]:
    """As `evaluate`, for many calls on a model that does not change. It reads each node once."""
    calls = []
    for node in model.graph:
        op = op_of(node)
        run = op.run_all if isinstance(op, IntegerOp) else partial(_reshape, node)
        calls.append((run, activations(node), list(node.outputs)))
    kept = set(model.graph.outputs)
    last_call = {x: number for number, (_, inputs, _) in enumerate(calls) for x in inputs}

    def evaluate_once(feeds: Mapping[str, Array]) -> list[Array]:
        known = {value: feeds[name_of(value)] for value in model.graph.inputs}
        for number, (run, inputs, outputs) in enumerate(calls):
            known.update(zip(outputs, run(*(known[x] for x in inputs)), strict=True))
            for x in {x for x in inputs if last_call[x] == number} - kept:
                del known[x]
        return [known[value] for value in model.graph.outputs]

    return evaluate_once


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
    return prepared(model)(feeds)
