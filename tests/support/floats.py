"""Float ONNX through the whole compiler, and its integer graph run by the reference kernels."""

import numpy as np
import onnx
import onnx_ir as ir

from capsc.compiler import pipeline
from capsc.frontends import load_model
from capsc.ir import reference
from capsc.ir.builder import qparams
from capsc.ir.data import InMemory
from capsc.ir.graph import activations, shape_of
from capsc.ir.ops import op_of
from capsc.ir.plan import layers_of
from capsc.ir.ports import port_of
from capsc.ir.session import Session
from capsc.ir.targets import TARGETS
from support.graphs import parse
from support.integer import Graph


def model_of(text, **constants):
    """A graph from text. A constant is given as an array, or as a shape to fill at random."""
    proto, rng = parse(text), np.random.default_rng(0)
    for name, given in constants.items():
        array = rng.normal(size=given) if isinstance(given, tuple) else np.asarray(given)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        proto.graph.initializer.append(onnx.numpy_helper.from_array(array, name))
    return proto


def noise(proto, count=16, seed=0):
    rng = np.random.default_rng(seed)
    return {
        value.name: rng.uniform(
            -1, 1, (count, *(size.dim_value or 1 for size in value.type.tensor_type.shape.dim))
        ).astype(np.float32)
        for value in proto.graph.input
    }


def run_float(proto, feeds):
    """Each output, for every sample, from onnxruntime."""
    session = Session(proto)
    samples = zip(*feeds.values(), strict=True)
    results = [session(dict(zip(feeds, sample, strict=True))).values() for sample in samples]
    return [np.stack(output) for output in zip(*results, strict=True)]


def compiled(model, feeds, **settings):
    """The finished integer graph of a loaded model."""
    files = pipeline.compile_model(
        model, InMemory(feeds), pipeline.Settings(TARGETS["host"], **settings)
    )
    return ir.from_proto(onnx.load_from_string(files["onnx/integer.onnx"]))


def stored(integer, feeds):
    return {
        x.name: qparams(x).quantize(port_of(x).store(feeds[port_of(x).name]))
        for x in integer.graph.inputs
    }


def run_integer(integer, feeds):
    """Real numbers in and out, in the source's own layout."""
    outputs = zip(
        integer.graph.outputs, reference.evaluate(integer, stored(integer, feeds)), strict=True
    )
    return [
        qparams(y).dequantize(q).transpose(0, *np.argsort(port_of(y).perm) + 1) for y, q in outputs
    ]


def decibels(got, wanted):
    assert got.shape == wanted.shape
    return 10 * np.log10((np.square(wanted).sum() + 1e-9) / (np.square(got - wanted).sum() + 1e-20))


def assert_follows(proto, floor=30, feeds=None, **settings):
    """Compile `proto`, hold each output to `floor` dB of onnxruntime's, and return the graph."""
    feeds = feeds or noise(proto)
    integer = compiled(load_model(proto), feeds, **settings)
    for got, wanted in zip(run_integer(integer, feeds), run_float(proto, feeds), strict=True):
        if wanted.dtype.kind == "f":
            assert decibels(got, wanted) >= floor
        else:
            assert (got == wanted).mean() > 0.8, "only near ties may change an index"
    return integer


def labels(integer):
    return [layer.op.label(*layer.input_shapes) for layer in layers_of(integer.graph)]


def side_by_side(integers):
    """Many integer graphs as one, so that one C build checks them all."""
    graph = Graph()
    for integer in integers:
        new = {x: graph.input(shape_of(x)) for x in integer.graph.inputs}
        for node in integer.graph:
            op, inputs, y = op_of(node), [new[x] for x in activations(node)], node.outputs[0]
            if op is None:
                new[y] = graph.builder.reshape(*inputs, shape_of(y))
                continue
            formats = [qparams(each) for each in node.outputs]
            results = graph.builder.add_multi_output(op, inputs, formats, type(op).__name__)
            new |= zip(node.outputs, results, strict=True)
    return graph.model()
