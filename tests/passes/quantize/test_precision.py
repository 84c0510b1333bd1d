"""16-bit layers and ranges that leave zero out: close to float, and exact in C."""

import numpy as np
import onnx_ir as ir
import pytest
from onnxruntime.quantization import QuantType

from capsc.compiler.codegen import finish
from capsc.frontends import load_model
from capsc.ir.builder import qparams
from capsc.ir.data import InMemory
from capsc.ir.graph import tensors
from capsc.ir.ops import QAdd, QConv, WindowOp
from capsc.ir.plan import layers_of
from capsc.passes.quantize import quantize, widest
from capsc.passes.quantize.calibrate import calibrate
from capsc.passes.quantize.precision import Precision
from capsc.passes.quantize.qparams import offset_qparams
from capsc.passes.simplify import simplify
from support import floats
from support.floats import model_of, noise, run_float, run_integer, side_by_side
from support.integer import assert_exact
from support.quantizers import MODELS, inputs_for, outputs_of, quantized

SETTINGS = floats.pipeline.Settings(floats.TARGETS["host"])
WEIGHTS = {"w": (4, 4, 3, 3), "dw": (4, 1, 3, 3), "pw": (4, 4, 1, 1), "c": (4, 1, 1)}
NUMBERS = {"far": 1000.0, "low": 999.5, "high": 1000.5, "axes": [2, 3], "half": 0.5}
POOL = "<kernel_shape=[2, 2], pads=[0, 0, 1, 1]>"

# Each takes x, which is 1000 ± 1.
FAR = {
    "convolution": "y = Conv(x, flat)",
    "two layers": "a = Conv(x, mean) y = Conv(a, flat)",
    "far output": "y = Conv(x, mean)",
    "far and clamped": "a = Conv(x, mean) y = Clip(a, low, high)",
    "pools": f"a = MaxPool{POOL}(x) y = AveragePool{POOL}(a)",
    "global mean": "y = ReduceMean(x, axes)",
    "less a constant": "y = Sub(x, fars)",
    "from a constant": "y = Sub(fars, x)",
    "sum": "a = Conv(x, mean) y = Add(a, x)",
    "difference": "a = Conv(x, mean) y = Sub(a, x)",
    "broadcast difference": "a = GlobalMaxPool(x) y = Sub(x, a)",
    "table": "y = Log(x)",
    "concatenation": "a = Conv(x, mean) y = Concat<axis=1>(a, x)",
    "clamp": "y = Clip(x, low, high)",
    "softmax": "y = Softmax<axis=1>(x)",
    "reduction to an output": "a = Sub(x, fars) b = Add(a, tens) y = ReduceMax(b, last)",
}
# Each takes x from -1 to 1.
WIDE = {
    "convolutions": "a = Conv(x, pw) b = Relu(a) d = Conv<pads=[1, 1, 1, 1]>(b, w) y = Conv(d, pw)",
    "depthwise": "a = Conv(x, pw) b = Conv<group=4, pads=[1, 1, 1, 1]>(a, dw) y = Conv(b, pw)",
    "pools": f"a = Conv(x, pw) b = MaxPool{POOL}(a) d = AveragePool{POOL}(b) y = Conv(d, pw)",
    "global pool": "a = Conv(x, w) b = Relu(a) d = GlobalAveragePool(b) y = Conv(d, pw)",
    "residual": "a = Conv(x, pw) b = Conv(a, pw) d = Add(a, b) y = Conv(d, w)",
    "branches": "a = Conv(x, pw) b = Tanh(a) d = Concat<axis=2>(a, b) y = Conv(d, w)",
}


def image_model(text):
    rng = np.random.default_rng(2)
    mean, flat = np.eye(4)[::-1] + rng.normal(0, 0.2, (4, 4)), rng.normal(size=(4, 4))
    constants = WEIGHTS | NUMBERS | {"last": [3], "tens": np.full((4, 1, 6), 30.0) + rng.random(6)}
    constants["mean"] = (mean / mean.sum(1, keepdims=True))[..., None, None]
    constants["flat"] = (flat - flat.mean(1, keepdims=True))[..., None, None]
    constants["fars"] = 1000 + rng.random((4, 1, 1))
    used = {
        name: each for name, each in constants.items() if f" {name}" in text or f"({name}" in text
    }
    return model_of(f"g (float[1, 4, 6, 6] x) => (float[1, C, H, W] y) {{ {text} }}", **used)


def build(proto, feeds, precision):
    """The finished graph, and its signal-to-noise ratio about the mean."""
    simplify(model := load_model(proto))
    ranges = calibrate(model, InMemory(feeds))
    integer = finish(quantize(model, ranges, precision=precision(model)), {}, SETTINGS)
    (got,), (wanted,) = run_integer(integer, feeds), run_float(proto, feeds)
    return integer, floats.decibels(got - wanted.mean(0), wanted - wanted.mean(0))


def far_build(name):
    proto = image_model(FAR[name])
    return build(proto, {"x": noise(proto)["x"] + 1000}, lambda model: Precision(offsets=True))


def wide_build(name):
    proto = image_model(WIDE[name])
    return build(proto, noise(proto), widest)


@pytest.mark.parametrize("name", FAR)
def test_a_range_far_from_zero_keeps_its_detail(name):
    integer, ratio = far_build(name)
    assert qparams(integer.graph.inputs[0]).offset == pytest.approx(1000, abs=0.1)
    assert ratio > 26


@pytest.mark.parametrize("text", ["y = Conv<pads=[1, 1, 1, 1]>(x, w)", "y = Mul(x, c)"])
def test_a_reader_that_needs_a_real_zero_gets_one(text):
    proto = image_model(text)
    integer, _ = build(proto, {"x": noise(proto)["x"] + 9}, lambda model: Precision(offsets=True))
    assert qparams(integer.graph.inputs[0]).zero_point == -128


@pytest.mark.parametrize(
    ("limits", "bits"), [((0.3, 1), 8), ((-1, 5), 8), ((7, 7), 8), ((0, 0), 8), ((0.9, 1), 16)]
)
def test_a_range_holds_zero_unless_leaving_it_out_gains_enough(limits, bits):
    assert offset_qparams(limits, bits) is None


@pytest.mark.parametrize("name", WIDE)
def test_every_inner_layer_can_have_16_bits(name):
    integer, ratio = wide_build(name)
    layers = [each for each in layers_of(integer.graph) if isinstance(each.op, WindowOp | QAdd)]
    assert {qparams(x).bits for layer in layers for x in layer.inputs} == {16}
    assert {each.op.weight_bits for each in layers if isinstance(each.op, QConv)} == {16}
    assert ratio > 33


@pytest.mark.parametrize("target", ["host", "cortex-m4"])
def test_the_c_is_exact(target):
    builds = [*map(far_build, FAR), *map(wide_build, WIDE)]
    assert_exact(side_by_side([integer for integer, _ in builds]), target)


@pytest.mark.parametrize(("depth", "drops"), [(64, False), (6000, True)])
def test_sums_have_64_bits_only_where_32_would_cost_the_weights_precision(depth, drops):
    text = "g (float[1, 8] x) => (float[1, 4] y) { a = MatMul(x, u) b = Tanh(a) y = MatMul(b, v) }"
    proto = model_of(text, u=(8, depth), v=(depth, 4))
    integer, ratio = build(proto, noise(proto), lambda model: Precision(widest(model).tensors))
    last = layers_of(integer.graph)[-1].op
    assert (last.input_bits, last.weight_bits, last.drop > 0) == (16, 8, drops)
    assert np.abs(last.weights).max() == 127 and ratio > 33


@pytest.mark.parametrize("weight_type", [QuantType.QInt8, QuantType.QInt16])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_source_keeps_its_16_bits(weight_type, symmetric):
    options = {"UseQDQContribOps": True, "ActivationSymmetric": symmetric}
    source = quantized(
        MODELS["residual"],
        activation_type=QuantType.QInt16,
        weight_type=weight_type,
        extra_options=options,
    )
    stored = {
        each.name: ir.serde.deserialize_tensor(each).numpy() for each in source.graph.initializer
    }
    x = inputs_for(source, 16, 0)
    feeds = {"x": x}
    integer = floats.compiled(load_model(source), feeds)
    first, *others = [each.op for each in layers_of(integer.graph) if isinstance(each.op, QConv)]
    np.testing.assert_array_equal(first.weights, stored["w1_quantized"].transpose(0, 2, 3, 1))
    assert {op.input_bits for op in others} == {16}
    scales = {
        float(array)
        for name, array in stored.items()
        if name.endswith("_scale") and not array.shape
    }
    kept = {qparams(value).scale / (1 if symmetric else 2) for value in tensors(integer.graph)}
    assert len(kept & scales) >= 3
    assert floats.decibels(run_integer(integer, feeds)[0][:, 0], outputs_of(source, x)) > 35
