"""How closely an integer graph follows its float source, tensor by tensor."""

import itertools
import math
import warnings

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.data import Samples
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import activations, name_of, shape_of, tensors
from capsc.ir.ops import QCopy, op_of
from capsc.ir.plan import layers_of
from capsc.ir.reference import trace
from capsc.passes.quantize.calibrate import observe

_MOST_SAMPLES = 32
_MOST_MACS = 10**9
_EXACT_DB = 99.0
"""What is reported in place of an infinite ratio."""
_USELESS_DB = 10.0
"""At this ratio, the error's amplitude is about a third of the signal's."""


def signal_to_noise(source: ir.Model, integer: ir.Model, samples: Samples) -> dict[str, float]:
    """In decibels, by tensor name, over the first few samples. Requires the source's layout."""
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
            ratios[name] = decibels(np.square(wanted).sum(), noise)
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


def warn_if_useless(source: ir.Model, ratios: dict[str, float]) -> None:
    """An index is judged by the scores that it picks from, since one near tie can move it far."""
    for value in source.graph.outputs:
        name = name_of(value)
        while value.dtype != ir.DataType.FLOAT and (producer := value.producer()):
            value = activations(producer)[0]
        if (ratio := ratios.get(name_of(value), _EXACT_DB)) < _USELESS_DB:
            warnings.warn(
                f"The output '{name}' is {10 ** (-ratio / 20):.0%} off the float model's "
                f"(SNR {ratio} dB), so this build is probably useless. "
                "`capsc validate` shows which layers lose the accuracy.",
                CapscWarning,
                stacklevel=1,
            )


def decibels(signal: float, noise: float) -> float:
    if noise == 0:
        return _EXACT_DB
    return round(min(10 * math.log10(max(signal, 1e-10 * noise) / noise), _EXACT_DB), 1)
