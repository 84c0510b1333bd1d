"""A sliding graph gives the bytes of the whole-window graph, by the NumPy reference."""

import numpy as np
import pytest

from capsc.compiler.codegen import finish
from capsc.compiler.settings import Settings
from capsc.frontends import ImportOptions, load_model
from capsc.ir.builder import qparams
from capsc.ir.data import InMemory
from capsc.ir.graph import name_of
from capsc.ir.plan import layers_of
from capsc.ir.ports import port_of
from capsc.ir.reference import evaluate
from capsc.ir.sliding import Slide
from capsc.ir.state import Stepper
from capsc.ir.targets import TARGETS
from capsc.passes.quantize import quantize
from capsc.passes.quantize.calibrate import calibrate
from capsc.passes.simplify import simplify
from capsc.passes.slide.reset import settle_histories
from capsc.passes.slide.rewrite import description_of
from capsc.passes.slide.time_axis import TimeAxis, time_axes
from support.sketch import Sketch
from support.windows import HEADS, LAYERS, LAYOUTS, network, windows_of


def both(net, head, frames):
    """The whole-window graph and the sliding one, checked against each other from reset on."""
    model, axis = load_model(net.model(head), ImportOptions()), 1 + net.layout.index("t")
    slide = Slide("x", net.shape, axis, net.shape[axis], frames)
    simplify(model)
    samples = InMemory({"x": net.rng.normal(0.5, 1, (8, *net.shape)).astype(np.float32)})
    quantized = quantize(model, calibrate(model, samples))
    whole = finish(quantized, {}, Settings(TARGETS["host"]))
    sliding = finish(quantized, {}, Settings(TARGETS["host"], sliding=slide))
    settle_histories(sliding)

    x, names = sliding.graph.inputs[0], list(map(name_of, sliding.graph.outputs))
    count = slide.window // frames + 3
    steps = qparams(x).quantize(net.rng.normal(0.5, 1, (count, *slide.step_shape)))
    windows = windows_of(steps, net.shape, axis, qparams(x).zero_point)
    (wanted,) = evaluate(whole, {name_of(x): port_of(x).store(windows)})
    step = Stepper(
        sliding.graph, lambda feeds: dict(zip(names, evaluate(sliding, feeds), strict=True)), True
    )
    got = [step({name_of(x): each[None]})[names[0]] for each in port_of(x).store(steps)]
    assert np.array_equal(np.concatenate(got), wanted)
    assert np.ptp(wanted, axis=0).any()
    return whole, sliding


def frames_made(model):
    """By each convolution of a 1-D model."""
    convolutions = (x for x in layers_of(model.graph) if x.node.op_type == "QConv")
    return [x.output.shape[2] for x in convolutions]


def reasons(model):
    return [each["reason"] for each in description_of(model)["left"]]


@pytest.mark.parametrize("seed", range(40))
def test_random_models_give_the_bytes_of_the_whole_window(seed):
    rng = np.random.default_rng(seed)
    layers = [LAYERS[seed % len(LAYERS)], *rng.choice(LAYERS, 3)]
    net = network(seed, LAYOUTS[seed % len(LAYOUTS)], layers, int(rng.integers(24, 34)))
    frames = rng.choice([net.stride, net.stride, 2 * net.stride, 1, 3])
    both(net, HEADS[seed % len(HEADS)], min(int(frames), 16))


def test_each_layer_computes_only_its_new_frames():
    layers = ["dilated", "residual", "strided", "concat", "elementwise", "gated", "conv"]
    _, sliding = both(network(0, "tc", layers), "flatten", 4)
    # The strided layer has one tap, so it needs only three of four new frames.
    assert frames_made(sliding) == [4, 3, 2, 2, 2, 2, 1]
    assert reasons(sliding) == ["it reads the whole window at once"]


def test_causal_padding_streams_where_no_output_depends_on_it():
    _, sliding = both(network(0, "ct", ["causal", "padded", "causal", "causal"]), "last", 1)
    assert frames_made(sliding) == [1, 1, 1, 1]
    assert not reasons(sliding)


@pytest.mark.parametrize(
    ("layer", "reason"), [("same", "pads"), ("causal", "pads"), ("strided", "stride is 2")]
)
def test_streaming_ends_at_the_layer_that_rules_it_out(layer, reason):
    whole, sliding = both(network(0, "ct", ["conv", layer, "conv"]), "mean", 1)
    assert frames_made(sliding) == [1, *frames_made(whole)[1:]]
    (given,) = reasons(sliding)
    assert reason in given


def test_a_constant_for_each_frame_ends_streaming():
    net = network(0, "ct", ["conv"])
    net.x = net.sketch("Mul", net.x, net.rng.uniform(1, 2, net.sizes["t"]))
    net.conv()
    assert reasons(both(net, "mean", 1)[1]) == ["its constants differ from frame to frame"]


def test_a_gate_from_the_whole_window_ends_streaming():
    net = network(0, "ct", ["conv"])
    gate = net.sketch("Sigmoid", net.sketch("GlobalAveragePool", net.x))
    net.x = net.sketch("Mul", net.x, gate)
    net.conv()
    assert frames_made(both(net, "flatten", 2)[1]) == [2, 36, 1]


def test_frames_in_reverse_are_not_streamed():
    net = network(0, "ct", ["conv"])
    net.x = net.sketch("Slice", net.x, [-1], [-100], [2], [-1])
    net.conv()
    assert reasons(both(net, "mean", 1)[1]) == ["it does not keep the frames in order"]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_time_axis_is_found(layout):
    model = load_model(network(0, layout, ["pointwise", "conv"]).model("mean"), ImportOptions())
    assert time_axes(model.graph)[0] == TimeAxis(1 + layout.index("t"), 40)


def test_the_frames_of_a_flat_input_are_the_rows_that_it_is_cut_into():
    sketch = Sketch(17)
    y = sketch("Conv", sketch("Reshape", "x", [1, 1, 6, 10]), np.ones((2, 1, 3, 3)))
    model = load_model(sketch.model({"x": (1, 60)}, {"y": y}), ImportOptions())
    assert time_axes(model.graph) == [TimeAxis(1, 6)]
