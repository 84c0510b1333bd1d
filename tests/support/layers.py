"""Hypothesis strategies for integer layers. Each draws a function that adds one to a Graph."""

from dataclasses import replace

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

GAINS = ["sqrt(q) / (1 + q)", "1 / sqrt(q + 1e-7)", "(1 - exp(-sqrt(q))) / sqrt(q)", "-0.5"]


def builds(count):
    """Settings for a test that compiles C: a few large examples, not shrunk."""
    return settings(max_examples=count, phases=[Phase.generate])


def graphs(layer, count):
    """`count` independent layers, side by side."""

    def assemble(adders):
        graph = Graph()
        for add in adders:
            add(graph)
        return graph.model()

    return st.lists(layer, min_size=count, max_size=count).map(assemble)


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


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


@st.composite
def convs(draw, depthwise=False, weight_bits=8, widest=72):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    channels = st.sampled_from(
        [n for n in (1, 2, 3, 4, 5, 6, 8, 10, 16, 19, 36, 72) if n <= widest]
    )
    groups = draw(channels if depthwise else st.sampled_from([1, 1, 1, 2, 3]))
    inputs, outputs = (1, 1) if depthwise else (draw(channels), draw(channels))
    op = conv(
        rng,
        inputs * groups,
        outputs * groups,
        draw(pairs(1, 5)),
        bits=draw(st.sampled_from([8, 8, 16])),
        largest=draw(st.sampled_from([127, 20, 128] if weight_bits == 8 else [7, 7, 7, 8])),
        weight_bits=weight_bits,
        groups=groups,
        strides=draw(pairs(1, 3)),
        dilations=draw(st.just((1, 1)) | pairs(1, 3)),
        pads=draw(st.just((0, 0, 0, 0)) | st.tuples(*[st.integers(-1, 3)] * 4)),
    )
    extra = draw(st.tuples(st.integers(0, 3), st.integers(0, 12)))
    size = [max(op.span(a) - op.pads[a] - op.pads[a + 2], 2) + extra[a] for a in (0, 1)]
    return lambda graph: graph.add(op, graph.input((1, *size, inputs * groups)))


@st.composite
def squashes(draw):
    size = draw(st.sampled_from([1, 2, 3, 4, 5, 8, 12, 13, 16, 32, 33, 70]))
    bits, scale = draw(st.sampled_from([8, 16])), draw(st.sampled_from([1e-5, 1e-3, 0.1]))
    gain = curve(None, draw(st.sampled_from(GAINS)), scale, size << 30).limited(1)
    table, shift = gain.table(0.9 / (1 << bits - 1))
    op = QSquash(table=table, table_shift=shift, size=size, bits=bits)
    shape = draw(st.sampled_from([(1, 7, size), (1, 3, 2, 2 * size), (1, size, 3, 1)]))
    loudness = draw(st.sampled_from([1, 9, 256]))
    return lambda graph: graph.add(op, graph.input(shape, 16, loudness))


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


@st.composite
def routing_dialects(draw):
    """The keyword arguments of `float_routing`."""
    options = {name: draw(st.booleans()) for name in ("shared", "extras")}
    options["softmax_over"] = draw(st.sampled_from(["outputs", "outputs", "inputs"]))
    options["gain"] = draw(st.sampled_from(GAINS[:3]))
    if draw(st.integers(0, 3)) == 3:
        return options | {"attention": True, "agreement_scale": 0.3}
    options["inner_gain"] = draw(st.sampled_from(GAINS[:3]))
    options["squash_along"] = draw(st.sampled_from(["capsule", "capsule", "outputs", "element"]))
    options["update"] = draw(st.sampled_from(["add", "replace"]))
    return options | {"passes": draw(st.sampled_from([3, 1, 2, 5]))}


@st.composite
def routings(draw, weight_bits=8, largest=98):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    choices = [10, 1, 2, 5, 11, 20, 27, 43], [6, 1, 2, 5, 8, 16, 19, 66], [4, 1, 3, 7, 8, 9, 16, 98]
    sizes = (
        draw(st.sampled_from([19, 1, 3, 8, 16, 37])),
        *(draw(st.sampled_from([n for n in each if n <= largest])) for each in choices),
    )
    source = float_routing(rng, sizes, **draw(routing_dialects()))
    input_range = draw(st.sampled_from([(-1, 1), (0, 1), (-0.2, 1)]))
    op = integer_routing(source, sizes[0], input_range, bits=weight_bits)
    if draw(st.booleans()):
        op = replace(op, bits=16, table_shift=0)
    return lambda graph: graph.add(op, graph.input((1, sizes[0], sizes[3])))


@st.composite
def pools(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    window, strides = (
        draw(pairs(1, 4) | pairs(5, 20) | st.just((2, 100))),
        draw(pairs(1, 3)),
    )
    if draw(st.booleans()):
        pads = tuple(draw(st.integers(-1, min(size - 1, 2))) for size in window * 2)
        op = QMaxPool(size=window, strides=strides, pads=pads)
    else:
        fields = requantization(rng, 128 * np.prod(window), 1, draw(st.sampled_from([8, 16])))
        zero_point = draw(st.integers(-128, 127))
        op = QAveragePool(size=window, strides=strides, input_zero_point=zero_point, **fields)
    size = [
        max(window[a] - op.pads[a] - op.pads[a + 2], 1) + draw(st.integers(0, 7)) for a in (0, 1)
    ]
    channels = draw(st.sampled_from([4, 8, 20, 3, 17, 132]))
    return lambda graph: graph.add(op, graph.input((1, *size, channels)))


def weighted_sum(rng, bits=8):
    weights = tuple(rng.integers(-32767, 32768, 2).tolist())
    fields = requantization(rng, 1 << 22, 1, bits)
    return QAdd(weights=weights, bias=int(rng.integers(-(1 << 21), 1 << 21)), **fields)


@st.composite
def sums(draw):
    op = weighted_sum(
        np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.sampled_from([8, 16]))
    )
    shape = draw(
        st.sampled_from([(1, 3), (1, 8), (1, 29), (1, 3, 3, 4), (1, 2, 5, 8), (1, 3, 3, 3)])
    )
    return lambda graph: graph.add(op, graph.input(shape), graph.input(shape))
