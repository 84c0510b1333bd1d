"""Find the range of every tensor, by running the float graph in onnxruntime."""

from collections.abc import Iterator, Sequence

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, dtype_of, name_of, tensors
from capsc.ir.ops import AttentionRouting, op_of, to_proto
from capsc.ir.quantization import Ranges
from capsc.ir.session import Session
from capsc.ir.state import Stepper, states_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT
from capsc.passes.quantize.calibrate.extremes import Extremes
from capsc.passes.quantize.calibrate.loops import BodyProbe, body_tensors

_BATCH = 32
"""How many samples are read from the data at once."""


def prediction_sum(node: ir.Node) -> str:
    """The name under which the range of an AttentionRouting's inner Σ_i p[i, j] is kept."""
    return f"{name_of(node.outputs[0])}.prediction_sum"


def ranged_names(model: ir.Model) -> list[str]:
    """Everything that quantization needs a range for."""
    names = [name_of(value) for value in tensors(model.graph) if dtype_of(value) == np.float32]
    names += [name for node in model.graph for name in body_tensors(node)]
    return names + [prediction_sum(node) for node in _attention(model)]


def observe(model: ir.Model, samples: Samples, names: Sequence[str]) -> Iterator[dict[str, Array]]:
    """The named tensors and the inputs, for one sample after another.

    Samples that come with no state are the steps of a recording, and the model keeps its own.
    """
    proto = to_proto(model)
    for node in _attention(model):
        u, weights = (name_of(value) for value in node.inputs[:2] if value is not None)
        probe = onnx.helper.make_node(
            "Einsum", [u, weights], [prediction_sum(node)], equation="bik,ijdk->bjd"
        )
        proto.graph.node.append(probe)
    inputs = [name_of(value) for value in model.graph.inputs]
    computed = [name for name in names if name not in inputs]
    computed += [name_of(state.output) for state in states_of(model.graph)]
    step = Stepper(model.graph, Session(_ending_at(proto, computed), computed))
    for batch in samples.batches(_BATCH):
        given = [name for name in inputs if name in batch.inputs]
        for sample in zip(*(batch.inputs[name] for name in given), strict=True):
            yield step(dict(zip(given, sample, strict=True)))


def _ending_at(proto: onnx.ModelProto, names: Sequence[str]) -> onnx.ModelProto:
    """Cut away the nodes that `names` do not need. onnxruntime would run them all."""
    graph, needed = proto.graph, set(names or (output.name for output in proto.graph.output))
    for index in reversed(range(len(graph.node))):
        if needed.isdisjoint(graph.node[index].output):
            del graph.node[index]
        else:
            needed.update(graph.node[index].input)
    for index in reversed(range(len(graph.output))):
        if graph.output[index].name not in needed:
            del graph.output[index]
    return proto


@graph_pass(requires=[FLOAT])
def calibrate(model: ir.Model, samples: Samples, headroom: bool = False) -> Ranges:
    """The least and the greatest value of each float tensor, over all the samples.

    With `headroom`, a few samples give wider ranges, for the inputs that they leave out.
    """
    names = ranged_names(model)
    extremes = Extremes(len(names))
    probes = [BodyProbe(node) for node in model.graph if body_tensors(node)]
    inner = {name for node in model.graph for name in body_tensors(node)}
    for seen in observe(model, samples, [name for name in names if name not in inner]):
        for probe in probes:
            seen.update(probe(seen))
        extremes.add([seen[name] for name in names])
    ranges = dict(zip(names, extremes.ranges(headroom), strict=True))
    for node in model.graph:
        results = (*map(name_of, node.outputs), *body_tensors(node))
        if not all(np.isfinite(ranges.get(name, 0)).all() for name in results):
            raise NodeError(
                node,
                "it gives NaN or infinity on the calibration inputs.",
                "Check --calib and --preprocess, and that the float model works on such inputs.",
            )
    return ranges


def _attention(model: ir.Model) -> list[ir.Node]:
    return [node for node in model.graph if isinstance(op_of(node), AttentionRouting)]
