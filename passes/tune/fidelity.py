"""How closely an integer graph follows its float source, tensor by tensor."""

import itertools

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.data import Samples
from capsc.ir.graph import activations, name_of, shape_of, tensors
from capsc.ir.ops import QCopy, op_of
from capsc.ir.plan import layers_of
from capsc.ir.reference import trace
from capsc.passes.quantize.calibrate import observe
from capsc.passes.tune.closeness import decibels

_MOST_SAMPLES = 32
_MOST_MACS = 10**9


def signal_to_noise(source: ir.Model, integer: ir.Model, samples: Samples) -> dict[str, float]:
    """In decibels, by tensor name, about the mean of the first few samples.

    Where nothing varies, it is about zero. Requires the source's layout.
    """
    shapes = {name_of(value): shape_of(value) for value in tensors(source.graph)}
    names = [name_of(v) for v in tensors(integer.graph) if shapes.get(name_of(v)) == shape_of(v)]
    macs = sum(layer.op.macs(*layer.input_shapes) for layer in layers_of(integer.graph))
    count = min(max(_MOST_MACS // max(macs, 1), 2), _MOST_SAMPLES)
    seen = list(itertools.islice(observe(source, samples, names), count))
    feeds = {
        name_of(value): qparams(value).quantize(np.stack([each[name_of(value)] for each in seen]))
        for value in integer.graph.inputs
    }
    ratios = {}
    for node, result in trace(integer, feeds):
        if (name := name_of(node.outputs[0])) in names:
            wanted = np.stack([each[name] for each in seen]).astype(np.float64)
            noise = np.square(qparams(node.outputs[0]).dequantize(result) - wanted).sum()
            signal = np.square(wanted - wanted.mean(axis=0)).sum() or np.square(wanted).sum()
            if np.isfinite(signal + noise):
                ratios[name] = decibels(signal, noise)
    return ratios


def by_layer(integer: ir.Model, ratios: dict[str, float]) -> dict[str, float]:
    """The same figures, under the name of the node that computes each tensor."""
    named = {}
    for node in reversed(integer.graph):
        ratio = ratios.get(name_of(node.outputs[0]))
        producer = activations(node)[0].producer() if isinstance(op_of(node), QCopy) else node
        if ratio is not None and producer is not None:
            named[producer.name or ""] = ratio
    return named
