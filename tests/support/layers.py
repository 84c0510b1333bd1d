"""Random integer layers. A generator takes a NumPy `rng` and a Graph, and adds one layer to it."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st

from capsc.ir.arithmetic import quantize_multipliers
from capsc.ir.graph import new_model, new_value
from capsc.ir.ops import (
    AttentionRouting,
    DynamicRouting,
    QAdd,
    QAveragePool,
    QConv,
    QMaxPool,
    QSquash,
)
from capsc.ir.plan import layers_of
from capsc.passes.quantize import quantize
from capsc.passes.quantize.rules.gains import curve
from capsc.passes.quantize.tuning import Choice, LayerTuning
from support.integer import Graph
from support.seeds import ROUNDS, pick, rng_for_test

GAINS = ["sqrt(q) / (1 + q)", "1 / sqrt(q + 1e-7)", "(1 - exp(-sqrt(q))) / sqrt(q)", "-0.5"]


@dataclass(frozen=True)
class Mix:
    """A generator that calls one of several. `convs() | pools()` makes both kinds of layer."""

    generators: tuple

    def __or__(self, other):
        return Mix((*self.generators, other))

    def __call__(self, rng, graph):
        return pick(rng, *self.generators)(rng, graph)


def mixable(generator):
    """Turn generator(rng, graph, **options) into a function from those options to a Mix."""
    return lambda *args, **options: Mix(
        (lambda rng, graph: generator(rng, graph, *args, **options),)
    )


def builds(count):
    """Hypothesis settings for a test that compiles C: a few large examples, not shrunk."""
    return settings(max_examples=count * ROUNDS, phases=[Phase.generate])


def graphs(generator, count):
    """A Hypothesis strategy for models of `count` independent layers, side by side.

    Hypothesis draws only a seed. Its first examples are the simplest that it can make, and a test
    that compiles C can afford no others, so NumPy draws the layers.
    """

    def assemble(number):
        rng, graph = rng_for_test(number), Graph()
        for _ in range(count):
            generator(rng, graph)
        return graph.model()

    return st.integers(0, 2**16).map(assemble)


def requantization(rng, spread, channels, bits):
    """The fields of a RequantizingOp that keep most results of sums of this size off the rails."""
    top = (1 << bits - 1) - 1
    multiplier, shift = quantize_multipliers(
        top / max(spread, top / 8) * rng.uniform(0.1, 1, channels)
    )
    zero_point = int(rng.choice([0, -128, rng.integers(-128, 128)])) if bits == 8 else 0
    clamps = [(-top - 1, top), (zero_point, top), sorted(rng.integers(-top, top, 2).tolist())]
    low, high = clamps[rng.choice(3, p=[0.5, 0.3, 0.2])]
    fields = {"multiplier": multiplier, "shift": shift, "zero_point": zero_point}
    return fields | {"low": low, "high": high, "bits": bits}


def conv(rng, inputs, outputs, window, bits=8, largest=127, **geometry):
    shape = (outputs, *window, inputs // geometry.get("groups", 1))
    highest = (1 << geometry.get("weight_bits", 8) - 1) - 1
    weights = rng.integers(-largest, min(largest, highest) + 1, shape).astype(np.int8)
    spread = int(100 * largest * np.sqrt(weights[0].size))
    return QConv(
        weights=weights,
        bias=rng.integers(-spread // 2, spread // 2, outputs).astype(np.int32),
        input_zero_point=int(rng.integers(-128, 128)),
        **requantization(rng, spread, outputs, bits),
        **geometry,
    )


def pair(rng, low, high):
    """Two integers from `low` to `high` inclusive."""
    return tuple(rng.integers(low, high + 1, 2).tolist())


@mixable
def convs(rng, graph, depthwise=False, weight_bits=8, widest=72):
    channels = [n for n in (1, 2, 3, 4, 5, 6, 8, 10, 16, 19, 36, 72) if n <= widest]
    groups = pick(rng, *channels) if depthwise else pick(rng, 1, 1, 1, 2, 3)
    inputs, outputs = (1, 1) if depthwise else (pick(rng, *channels), pick(rng, *channels))
    op = conv(
        rng,
        inputs * groups,
        outputs * groups,
        pick(rng, (1, 1), (3, 3), *(pair(rng, 1, 5) for _ in range(4))),
        bits=pick(rng, 8, 8, 16),
        largest=pick(rng, 127, 20, 128) if weight_bits == 8 else pick(rng, 7, 7, 7, 8),
        weight_bits=weight_bits,
        groups=groups,
        strides=pick(rng, (1, 1), pair(rng, 1, 3), pair(rng, 1, 3)),
        dilations=pick(rng, (1, 1), pair(rng, 1, 3)),
        pads=pick(rng, (0, 0, 0, 0), pair(rng, -1, 3) + pair(rng, -1, 3)),
    )
    extra = rng.integers([4, 13]).tolist()
    size = [max(op.span(a) - op.pads[a] - op.pads[a + 2], 2) + extra[a] for a in (0, 1)]
    return graph.add(op, graph.input((1, *size, inputs * groups)))


@mixable
def denses(rng, graph):
    """Some have channels of very different ranges, as one scale for all the weights leaves them."""
    inputs, outputs = pick(rng, 1, 3, 4, 6, 20, 37, 92, 256), pick(rng, 1, 2, 5, 6, 13, 50, 150)
    weight_bits = pick(rng, 8, 8, 8, 4)
    largest = 8 if weight_bits == 4 else pick(rng, 127, 127, 128, 15)
    op = conv(rng, inputs, outputs, (1, 1), pick(rng, 8, 8, 16), largest, weight_bits=weight_bits)
    if pick(rng, False, True):
        weights = op.weights >> rng.choice(np.int8([0, 2, 3, 4]), (outputs, 1, 1, 1))
        op = replace(op, weights=weights, multiplier=np.full_like(op.multiplier, op.multiplier[0]))
    return graph.add(op, graph.input((1, 1, 1, inputs)))


@mixable
def squashes(rng, graph):
    size = pick(rng, 1, 2, 3, 4, 5, 8, 12, 13, 16, 32, 33, 70)
    bits, scale = pick(rng, 8, 16), pick(rng, 1e-5, 1e-3, 0.1)
    gain = curve(None, pick(rng, *GAINS), scale, size << 30).limited(1)
    table, shift = gain.table(0.9 / (1 << bits - 1))
    op = QSquash(table=table, table_shift=shift, size=size, bits=bits)
    shape = pick(rng, (1, 7, size), (1, 3, 2, 2 * size), (1, size, 3, 1))
    return graph.add(op, graph.input(shape, 16, gain=pick(rng, 1, 9, 256)))


def float_routing(rng, sizes, shared=False, attention=False, extras=False, **attributes):
    inputs, outputs, size, input_size = sizes
    weights = rng.normal(size=(1 if shared else inputs, outputs, size, input_size))
    weights *= rng.uniform(0.3, 1, (len(weights), 1, 1, 1)) * 3 / np.sqrt(input_size * size)
    arrays = {"weights": weights}
    if extras:
        arrays["bias"] = rng.normal(size=(outputs, size)) / 8
        arrays["offset" if attention else "prior"] = rng.normal(size=(inputs, outputs)) / 2
    arrays = {name: array.astype(np.float32) for name, array in arrays.items()}
    return (AttentionRouting if attention else DynamicRouting)(**arrays, **attributes)


def single_op_model(op, shape):
    model = new_model("single")
    x, y = new_value("x", shape), new_value("y", op.output_shape(shape))
    model.graph.inputs.append(x)
    model.graph.append(op.to_node(model.graph, [x], y, "op"))
    model.graph.outputs.append(y)
    return model


def integer_routing(source, inputs, input_range=(-1, 1), **choice):
    model = single_op_model(source, (1, inputs, source.weights.shape[3]))
    ranges = {"x": input_range, "y": (-1, 1), "y.prediction_sum": (-inputs, inputs)}
    tuning = {node: LayerTuning(Choice(**choice)) for node in model.graph}
    integer = quantize(model, ranges, tuning=tuning)
    return next(layer.op for layer in layers_of(integer.graph) if layer.name == "op")


def routing_dialect(rng):
    """The keyword arguments of `float_routing`."""
    options = {name: pick(rng, False, True) for name in ("shared", "extras")}
    options["softmax_over"] = pick(rng, "outputs", "outputs", "inputs")
    options["gain"] = pick(rng, *GAINS[:3])
    if rng.random() < 0.25:
        return options | {"attention": True, "agreement_scale": 0.3}
    options["inner_gain"] = pick(rng, *GAINS[:3])
    options["squash_along"] = pick(rng, "capsule", "capsule", "outputs", "element")
    options["update"] = pick(rng, "add", "replace")
    if options["softmax_over"] == "outputs":
        options["coupling"] = pick(rng, "softmax", "softmax", "leaky", "sigmoid")
    options["bias_in"] = pick(rng, "all", "all", "last")
    return options | {"passes": pick(rng, 3, 1, 2, 5)}


def routing_dialects():
    """The same, as a Hypothesis strategy."""
    return st.integers(0, 2**16).map(lambda number: routing_dialect(rng_for_test(number)))


@mixable
def routings(rng, graph, weight_bits=8, largest=98):
    inputs = pick(rng, 19, 1, 3, 8, 16, 37)
    choices = [10, 1, 2, 5, 11, 20, 27, 43], [6, 1, 2, 5, 8, 16, 19, 66], [4, 1, 3, 7, 8, 9, 16, 98]
    outputs, size, input_size = (pick(rng, *(n for n in each if n <= largest)) for each in choices)
    source = float_routing(rng, (inputs, outputs, size, input_size), **routing_dialect(rng))
    op = integer_routing(source, inputs, pick(rng, (-1, 1), (0, 1), (-0.2, 1)), bits=weight_bits)
    op = pick(rng, op, replace(op, bits=16, table_shift=0))
    return graph.add(op, graph.input((1, inputs, input_size)))


@mixable
def pools(rng, graph):
    window, strides = pick(rng, pair(rng, 1, 4), pair(rng, 5, 20), (2, 100)), pair(rng, 1, 3)
    if pick(rng, False, True):
        pads = tuple(int(rng.integers(-1, min(size, 3))) for size in window * 2)
        op = QMaxPool(size=window, strides=strides, pads=pads)
    else:
        fields = requantization(rng, 128 * np.prod(window), 1, pick(rng, 8, 16))
        zero_point = int(rng.integers(-128, 128))
        op = QAveragePool(size=window, strides=strides, input_zero_point=zero_point, **fields)
    extra = pair(rng, 0, 7)
    size = [max(window[a] - op.pads[a] - op.pads[a + 2], 1) + extra[a] for a in (0, 1)]
    return graph.add(op, graph.input((1, *size, pick(rng, 4, 8, 20, 3, 17, 132))))


def weighted_sum(rng, bits=8):
    weights = tuple(rng.integers(-32767, 32768, 2).tolist())
    fields = requantization(rng, 1 << 22, 1, bits)
    return QAdd(weights=weights, bias=int(rng.integers(-(1 << 21), 1 << 21)), **fields)


@mixable
def sums(rng, graph):
    shape = pick(rng, (1, 3), (1, 8), (1, 29), (1, 3, 3, 4), (1, 2, 5, 8), (1, 3, 3, 3))
    return graph.add(weighted_sum(rng, pick(rng, 8, 16)), graph.input(shape), graph.input(shape))
