"""Names, scales, weights and refusals."""

import subprocess
import sys

import numpy as np
import pytest

import capsc
from capsc.frontends import ImportOptions, load_model
from capsc.ir.errors import CapscError
from capsc.ir.graph import constant_of, shape_of, tensors
from capsc.ir.quantization import QuantParams, find_qparams, weight_scales_of
from support import shared
from support.tflite_files import (
    Graph,
    Tensor,
    bias_for,
    constant,
    int8_weights,
    op,
    saved,
    serialized,
    single,
    weights,
)
from support.tflite_models import (
    RELU,
    RELU6,
    RELU_N1_TO_1,
    SIGN_BIT,
    TANH,
    conv,
    conv_16x8,
    dense,
    f32,
    i8,
    loop,
    residual,
    run_as_onnx,
    samples,
)
from support.tflite_operators import FLOAT, QUANTIZED

pytestmark = pytest.mark.filterwarnings("error::capsc.CapscWarning")


def nodes(model, op_type):
    return [node for node in model.graph if node.op_type == op_type]


def test_a_file_of_any_name_compiles_without_tensorflow(tmp_path):
    (path := tmp_path / "model.bin").write_bytes(serialized(residual()))
    script = "import sys; sys.modules['tensorflow'] = sys.modules['tf2onnx'] = None; import capsc"
    script += "; print(capsc.compile(sys.argv[1], 'host').outputs[0]['name'])"
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "y\n"


def test_ports_and_layers_have_the_names_that_stored_choices_use():
    stored = {"functional_1/dense/BiasAdd_prequant": {"bits": 8}}
    build = capsc.compile(shared("models/mlperf/kws_int8.tflite"), "host", choices=stored)
    ports = [(it["name"], it["shape"], it["zero_point"]) for it in (*build.inputs, *build.outputs)]
    assert ports == [("input_1", [1, 49, 10, 1], 83), ("Identity", [1, 12], -128)]
    layers = [layer["name"] for layer in build._executor.manifest["layers"]]
    assert len(layers) == 12
    assert layers[-2:] == ["dense", "Identity_prequant"]


def test_a_run_of_convolutions_has_no_transposes_within_it(tmp_path):
    assert len(nodes(load_model(saved(tmp_path, residual())), "Transpose")) == 2


def test_an_inner_tensor_as_output_has_the_files_shape_and_scale(tmp_path):
    (port,) = capsc.compile(saved(tmp_path, residual()), "host", outputs="sum").outputs
    assert (port["name"], port["shape"], port["zero_point"]) == ("sum", [1, 6, 6, 4], -9)
    assert port["scale"] == np.float32(0.05)


@pytest.mark.parametrize(
    ("activation", "function"),
    [
        (RELU, lambda x: x.clip(0)),
        (RELU_N1_TO_1, lambda x: x.clip(-1, 1)),
        (RELU6, lambda x: x.clip(0, 6)),
        (TANH, np.tanh),
        (SIGN_BIT, np.signbit),
    ],
)
def test_every_fused_activation(activation, function, tmp_path):
    matrix = constant(5 * np.eye(32))
    graph = dense(f32(1, 32), matrix, None, f32(1, 32), fused_activation_function=activation)
    ((x,),) = runs = samples(graph, 1)
    ((y,),) = run_as_onnx(saved(tmp_path, graph), runs)
    np.testing.assert_allclose(y, function(5 * x), atol=1e-6)


@pytest.mark.parametrize("axis", [0, 3])
def test_scales_are_found_along_the_axis_that_they_fit(axis, tmp_path):
    x, filters = i8(1, 4, 4, 2), int8_weights(5, 3, 3, 2, axis=0)
    filters.axis, bias = axis, bias_for(x, filters, 5, axis=3)
    (node,) = nodes(load_model(saved(tmp_path, conv(x, filters, bias, i8(1, 4, 4, 5)))), "Conv")
    np.testing.assert_allclose(weight_scales_of(node.inputs[1]), filters.scale, 1e-6)
    np.testing.assert_allclose(constant_of(node.inputs[2]), bias.data * bias.scale, 1e-6)


def test_sixteen_bit_activations_keep_their_scales(tmp_path):
    graph = conv_16x8()
    model = load_model(path := saved(tmp_path, graph))
    kept = [params for value in tensors(model.graph) if (params := find_qparams(value))]
    assert kept == [QuantParams(float(np.float32(scale)), 0, 16) for scale in (1e-4, 3e-4)]
    runs = samples(graph)
    for source in (path, capsc.convert(path)):
        got = capsc.compile(source, "host").run(np.array(runs)[:, 0])
        np.testing.assert_allclose(np.ravel(got), np.ravel(run_as_onnx(path, runs)), atol=0.15)


def test_hybrid_weights_of_four_bits_keep_their_scale(tmp_path):
    matrix = Tensor((1, 3), "int4", 0.5, data=np.uint8([0x81, 0x07]))
    (node,) = nodes(load_model(saved(tmp_path, dense(f32(1, 3), matrix, None, f32(1, 1)))), "Gemm")
    assert constant_of(node.inputs[1]).tolist() == [[0.5, -4, 3.5]]
    assert weight_scales_of(node.inputs[1]).tolist() == [0.5]


@pytest.mark.parametrize(
    ("model", "dilations"),
    [
        (FLOAT["dilated"], (2, 2)),
        (QUANTIZED["dilated rows"], (1, 2)),
        (QUANTIZED["dilated columns"], (2, 1)),
    ],
)
def test_space_to_batch_round_a_convolution_is_its_dilation(model, dilations, tmp_path):
    loaded = load_model(saved(tmp_path, *model))
    (node,) = nodes(loaded, "Conv")
    assert tuple(node.attributes.get_ints("dilations")) == dilations
    assert not nodes(loaded, "Pad") + nodes(loaded, "Slice")


def test_a_move_copies_integers_whatever_its_scales_say(tmp_path):
    x, y = i8(1, 2, scale=0.5, zero_point=4), i8(2, scale=2, zero_point=1)
    path = saved(tmp_path, single("RESHAPE", [x, [2]], y))
    assert run_as_onnx(path, [[np.float32([[0, 1.5]])]])[0][0].tolist() == [6, 12]


def test_a_free_axis_needs_a_size(tmp_path):
    x = f32(1, 1, 3, name="x", signature=(-1, -1, 3))
    path = saved(tmp_path, single("TANH", [x], f32(1, 1, 3)))
    with pytest.raises(CapscError, match="--size x_1=N"):
        load_model(path)
    for name in ("x_1", "unk__12"):
        (y,) = load_model(path, ImportOptions(sizes={name: 7})).graph.outputs
        assert shape_of(y) == (1, 7, 3)


@pytest.mark.parametrize(
    ("kind", "advice"),
    [
        ("ethos-u", "went into Vela"),
        ("FlexErf", "TFLITE_BUILTINS"),
        ("SignalRfft", "features in your firmware"),
        ("TFLite_Detection_PostProcess", "boxes in your firmware"),
        ("MyOwn", "custom operator"),
        ("TOPK_V2", "no integer kernel"),
    ],
)
def test_a_refusal_names_the_operator_and_where_to_end_the_model(kind, advice, tmp_path):
    x, before, after, y = (f32(1, 4, name=name) for name in ("x", "before", "after", "y"))
    ops = [op("TANH", [x], before), op(kind, [before], after), op("RELU", [after], y)]
    path = saved(tmp_path, Graph([x], [y], ops))
    with pytest.raises(CapscError, match=rf"(?s)'after' \({kind}\).*{advice}.*--output 'before'"):
        load_model(path)
    model = load_model(path, ImportOptions(outputs=("before",)))
    assert [node.op_type for node in model.graph] == ["Tanh"]


def test_one_refusal_lists_every_operator(tmp_path):
    x, between, y = f32(1, 4), f32(1, 4), f32(1, 4)
    graph = Graph([x], [y], [op("SignalWindow", [x], between), op("SignalRfft", [between], y)])
    with pytest.raises(CapscError, match=r"(?s)2 of the model's nodes.*SignalWindow.*SignalRfft"):
        load_model(saved(tmp_path, graph))


def test_an_unknown_output_is_refused_with_similar_names(tmp_path):
    with pytest.raises(CapscError, match=r"(?s)no tensor 'sun'.*Similar names are \['sum'\]"):
        load_model(saved(tmp_path, residual()), ImportOptions(outputs=("sun",)))


@pytest.mark.parametrize("length", [6, 40, 1000])
def test_a_truncated_file_is_called_that(length, tmp_path):
    (path := tmp_path / "model.tflite").write_bytes(serialized(residual())[:length])
    with pytest.raises(CapscError, match="truncated"):
        load_model(path)


def test_weights_that_do_not_fill_their_shape_are_refused(tmp_path):
    (matrix := weights(3, 2)).shape = (3, 4)
    with pytest.raises(CapscError, match="sparse, compressed or damaged"):
        load_model(saved(tmp_path, dense(f32(1, 4), matrix, None, f32(1, 3))))


def test_the_limits_of_onnx_models_hold(tmp_path, monkeypatch):
    with pytest.raises(CapscError, match=r"Size of tensor .* over capsc's limit"):
        load_model(saved(tmp_path, single("TANH", [f32(1, 65536, 65536)], f32(1))))
    monkeypatch.setattr("capsc.frontends.limits.LOOP_ITERATIONS", 5)
    with pytest.raises(CapscError, match=r"Iterations of .* over capsc's limit"):
        load_model(saved(tmp_path, *loop(6)))
    monkeypatch.setattr("capsc.frontends.limits.MODEL_BYTES", 100)
    with pytest.raises(CapscError, match=r"Bytes in .* over capsc's limit"):
        load_model(saved(tmp_path, residual()))
