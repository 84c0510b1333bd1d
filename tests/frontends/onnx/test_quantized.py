"""Models that are already quantized, by onnxruntime, by the TFLite converter and by hand."""

import numpy as np
import onnx
import onnx_ir as ir
import pytest
from onnxruntime.quantization import QuantFormat, QuantType

import capsc
from capsc.ir.ops import QConv, op_of
from capsc.passes.tune.fidelity import decibels
from support import shared
from support.graphs import parse
from support.keras import library
from support.quantizers import MODELS, inputs_for, outputs_of, quantized

pytestmark = pytest.mark.filterwarnings("error::capsc.CapscWarning")

SIGNED = {"activation_type": QuantType.QInt8, "weight_type": QuantType.QInt8}
UNSIGNED = {"activation_type": QuantType.QUInt8, "weight_type": QuantType.QUInt8}
MIXED = {"activation_type": QuantType.QUInt8, "weight_type": QuantType.QInt8}
OPERATORS = {"quant_format": QuantFormat.QOperator}
STYLES = {
    "QDQ int8": SIGNED,
    "QDQ uint8": UNSIGNED,
    "QDQ per channel": MIXED | {"per_channel": True},
    "QOperator int8": OPERATORS | SIGNED,
    "QOperator uint8 per channel": OPERATORS | UNSIGNED | {"per_channel": True},
}
CASES = [(name, style) for name in MODELS for style in STYLES]
CASES = [case for case in CASES if case[0] != "upsampling" or "QDQ" in case[1]]


def snr(got, wanted):
    return decibels(np.square(wanted - wanted.mean(0)).sum(), np.square(got - wanted).sum())


def computed(build, x):
    """By the integer reference, which spares building the C."""
    executor = build._executor
    ((_, stored),) = executor.batches(executor.open(x, None))
    return executor.outputs[0].decode(executor.reference()(stored)[0])[:, 0]


def convolutions(build):
    integer = ir.serde.deserialize_model(onnx.load_from_string(build.files["onnx/integer.onnx"]))
    return [op for node in integer.graph if isinstance(op := op_of(node), QConv)]


def constants(model):
    return {each.name: onnx.numpy_helper.to_array(each) for each in model.graph.initializer}


@pytest.mark.parametrize(("name", "style"), CASES)
def test_with_no_data_a_build_is_as_near_to_float_as_its_source(name, style):
    model, x = MODELS[name], inputs_for(MODELS[name], 32, seed=2)
    source = quantized(model, **STYLES[style])
    got, exact = computed(capsc.compile(source, "host"), x), outputs_of(model, x)
    assert snr(got, exact) > max(snr(outputs_of(source, x), exact) - 2, 20)


@pytest.mark.parametrize("style", ["QDQ int8", "QDQ per channel"])
def test_where_no_mean_ends_in_a_half_the_outputs_are_the_sources_to_a_step(style):
    source, x = quantized(MODELS["gated"], **STYLES[style]), inputs_for(MODELS["gated"], 32, 2)
    build = capsc.compile(source, "cortex-m4")
    steps = np.abs(build.run(x) - outputs_of(source, x)) / build.outputs[0]["scale"]
    assert steps.max() < 1.01
    assert np.mean(steps > 0.5) < 0.03


@pytest.mark.parametrize("style", ["QDQ int8", "QDQ per channel", "QOperator int8"])
def test_scales_and_integer_weights_are_kept_even_with_data(style):
    source = quantized(MODELS["residual"], **STYLES[style])
    with pytest.warns(capsc.CapscWarning, match="whose scale the source model fixed"):
        build = capsc.compile(source, "host", calib=3 * inputs_for(source, 16, 3))
    stored = constants(source)
    shift = 128 * (stored["x_zero_point"].dtype == np.uint8)
    assert build.inputs[0]["scale"] == stored["x_scale"]
    assert build.inputs[0]["zero_point"] == int(stored["x_zero_point"]) - shift
    weights = convolutions(build)[0].weights
    np.testing.assert_array_equal(weights, stored["w1_quantized"].transpose(0, 2, 3, 1))


def test_a_converted_model_still_needs_no_data():
    source, x = quantized(MODELS["gated"]), inputs_for(MODELS["gated"], 8, 2)
    direct, converted = (capsc.compile(each, "host") for each in (source, capsc.convert(source)))
    np.testing.assert_array_equal(computed(converted, x), computed(direct, x))


def test_sixteen_bit_activations_give_their_ranges():
    model, x = MODELS["gated"], inputs_for(MODELS["gated"], 32, 2)
    contrib = {"UseQDQContribOps": True}
    source = quantized(model, activation_type=QuantType.QInt16, extra_options=contrib)
    assert snr(computed(capsc.compile(source, "host"), x), outputs_of(source, x)) > 25


def test_a_normalisation_and_a_clip_that_are_left_in_float_need_no_data():
    model = parse("""m (float[1, 2, 4, 4] x) => (float[1, 2, 4, 4] y)
        <float s = {0.03}, float[2] g = {2, -1}, float[2] b = {1, 3}, float[2] v = {1, 4},
         float[2, 2, 1, 1] w = {1, 0.5, -0.25, 1}, float zero = {0}, float six = {6}> {
        q = QuantizeLinear(x, s)
        a = DequantizeLinear(q, s)
        c = BatchNormalization(a, g, b, b, v)
        d = MaxPool <kernel_shape = [1, 1]> (c)
        e = Conv(d, w)
        y = Clip(e, zero, six)
    }""")
    x = 2 * np.abs(inputs_for(model, 16, 0))
    assert snr(computed(capsc.compile(model, "host"), x), outputs_of(model, x)) > 25


def test_what_is_left_in_float_is_guessed_over_the_models_own_input_range():
    model, x = MODELS["excited"], inputs_for(MODELS["excited"], 32, 2)
    with pytest.warns(capsc.CapscWarning, match="own input range"):
        build = capsc.compile(quantized(model, op_types_to_quantize=["Conv"]), "host")
    assert snr(computed(build, x), outputs_of(model, x)) > 25


@pytest.mark.parametrize("name", ["residual", "excited"])
@pytest.mark.parametrize("options", [{"weight_type": QuantType.QUInt8}, {"per_channel": True}])
def test_dynamic_quantization_is_calibrated_afresh(name, options):
    model, x = MODELS[name], inputs_for(MODELS[name], 32, 2)
    source = quantized(model, dynamic=True, **options)
    assert {"ConvInteger", "DynamicQuantizeLinear"} < {node.op_type for node in source.graph.node}
    build = capsc.compile(source, "host", calib=inputs_for(model, 64, 1))
    assert snr(computed(build, x), outputs_of(model, x)) > 24


def test_pow2_rounds_again_and_says_so():
    model, x = MODELS["excited"], inputs_for(MODELS["excited"], 32, 2)
    with pytest.warns(capsc.CapscWarning, match="second time"):
        build = capsc.compile(quantized(model), "host", quant="pow2")
    assert np.log2(build.inputs[0]["scale"]) % 1 == 0
    assert snr(computed(build, x), outputs_of(model, x)) > 20


@pytest.mark.parametrize(
    "body",
    [
        "y = com.microsoft.DynamicQuantizeMatMul(x, w, ws, wz, bias)",
        """q, qs, qz = DynamicQuantizeLinear(x)
        y = com.microsoft.MatMulIntegerToFloat(q, w, qs, ws, qz, wz, bias)""",
        """q = QuantizeLinear(x, s, z)
        r = com.microsoft.QLinearGlobalAveragePool <channels_last = 1> (q, s, z, ws, wz)
        y = DequantizeLinear(r, ws, wz)""",
        """q = QuantizeLinear(x, s, z)
        r = com.microsoft.QLinearSoftmax <axis = 1, opset = 11> (q, s, z, fine, zero)
        y = DequantizeLinear(r, fine, zero)""",
        """q = QuantizeLinear(x, s, z)
        r = QLinearMatMul(q, s, z, w, ws, wz, s, z)
        y = DequantizeLinear(r, s, z)""",
    ],
)
def test_operators_that_the_quantizer_seldom_writes_follow_onnxruntime(body):
    model = parse(f"""m (float[1, 3, 2] x) => (y)
        <float s = {{0.04}}, uint8 z = {{120}}, float ws = {{0.02}}, uint8 wz = {{110}},
         uint8[2, 2] w = {{150, 90, 100, 135}}, float[2] bias = {{1, -1}},
         float fine = {{0.00390625}}, uint8 zero = {{0}}> {{ {body} }}""")
    model.opset_import.append(onnx.helper.make_opsetid("com.microsoft", 1))
    x = inputs_for(model, 32, 0)
    assert snr(computed(capsc.compile(model, "host", calib=x), x), outputs_of(model, x)) > 30


@pytest.mark.parametrize(
    ("constants", "body", "message"),
    [
        ("float[2] s = {1, 2}, int8[2] z = {0, 0}", "r = Identity(q)", "a scale for each channel"),
        ("float s = {0}, int8 z = {0}", "r = Identity(q)", "not a positive number"),
        ("float s = {1}, int8 z = {0}", "r = Add(q, q)", "no scale for its result"),
    ],
)
def test_quantization_that_cannot_be_kept_is_refused(constants, body, message):
    model = parse(f"""m (float[1, 2] x) => (float[1, 2] y) <{constants}> {{
        q = QuantizeLinear(x, s, z)
        {body}
        y = DequantizeLinear(r, s, z)
    }}""")
    with pytest.raises(capsc.CapscError, match=message):
        capsc.compile(model, "host")


def test_mlperfs_keyword_spotter_keeps_its_ends_and_its_answers():
    path = shared("models/mlperf/kws_int8.onnx")
    build, x = capsc.compile(path, "host"), np.load(shared("data/kws_test.npz"))["x"][:50]
    ends = [(end["scale"], end["zero_point"]) for end in (*build.inputs, *build.outputs)]
    assert ends == [(0.5847029089927673, 83), (1 / 256, -128)]
    q = np.clip(np.rint(x / ends[0][0]) + 83, -128, 127).astype(np.int8)
    wanted = (outputs_of(onnx.load(path), q[:, None]) + 128.0) / 256
    assert snr(computed(build, x), wanted) > 35


def test_the_zoos_int8_mnist_equals_onnxruntime_where_that_cannot_saturate():
    source = onnx.load(shared("models/cnn/mnist-12-int8.onnx"))
    x = np.load(shared("data/mnist_test.npz"))["x"][:50].reshape(-1, 1, 1, 28, 28).astype("f")
    got = computed(capsc.compile(source, "host"), x)
    for tensor in source.graph.initializer:
        if tensor.data_type == tensor.INT8:
            unsigned = onnx.numpy_helper.to_array(tensor).view(np.uint8) ^ 128
            tensor.CopyFrom(onnx.numpy_helper.from_array(unsigned, tensor.name))
    assert snr(got, outputs_of(source, x)) > 50


@pytest.fixture(scope="module")
def keras_model():
    keras = library("keras")
    keras.utils.set_random_seed(0)
    layers, image = keras.layers, keras.Input((8, 8, 3), batch_size=1)
    a = layers.LeakyReLU(0.2)(layers.Conv2D(8, 3, strides=2, padding="same")(image))
    b = layers.Add()([a, layers.DepthwiseConv2D(3, padding="same", activation="relu6")(a)])
    c = layers.Multiply()([b, layers.Conv2D(8, 1, activation="sigmoid")(b)])
    d = layers.Flatten()(layers.MaxPool2D()(layers.Concatenate()([a, c])))
    return keras.Model(image, layers.Dense(20, activation="softmax")(d))


@pytest.mark.filterwarnings("ignore:Statistics for quantized inputs")
@pytest.mark.parametrize("ends", ["int8", "uint8", "weights alone"])
def test_the_tflite_converters_models_follow_their_float_source(keras_model, tmp_path, ends):
    tf = library("tensorflow")
    x = np.random.default_rng(0).normal(size=(48, 1, 8, 8, 3)).astype(np.float32)
    converter = tf.lite.TFLiteConverter.from_keras_model(keras_model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    if static := ends != "weights alone":
        converter.representative_dataset = lambda: ([each] for each in x)
        converter.inference_input_type = converter.inference_output_type = getattr(tf, ends)
    (path := tmp_path / "model.tflite").write_bytes(converter.convert())
    build = capsc.compile(path, "host", calib=None if static else x)
    exact = np.concatenate([keras_model(each) for each in x[:16]])
    assert snr(computed(build, x[:16]), exact) > 20
    if static:
        assert (build.outputs[0]["scale"], build.outputs[0]["zero_point"]) == (1 / 256, -128)
