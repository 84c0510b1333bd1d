"""Each operator means what it does in TensorFlow's interpreter, and keeps its scales."""

import numpy as np
import pytest

import capsc
from support.keras import library
from support.tflite_files import saved
from support.tflite_models import conv_16x8, run_as_onnx, samples
from support.tflite_operators import FLOAT, QUANTIZED, STATEFUL

pytestmark = pytest.mark.filterwarnings("error::capsc.CapscWarning")

MODELS = FLOAT | STATEFUL | {f"quantized {name}": it for name, it in QUANTIZED.items()}
MODELS["16x8"] = (conv_16x8(),)


def interpreted(path, graph, runs):
    lite = library("tensorflow").lite
    kernels = lite.experimental.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES
    interpreter = lite.Interpreter(str(path), experimental_op_resolver_type=kernels)
    interpreter.allocate_tensors()
    for inputs in runs:
        for port, tensor, x in zip(
            interpreter.get_input_details(), graph.inputs, inputs, strict=True
        ):
            stored = np.rint(x / tensor.scale) + tensor.zero_point if tensor.scale else x
            interpreter.set_tensor(port["index"], stored.astype(tensor.type))
        interpreter.invoke()
        stored = [interpreter.get_tensor(it["index"]) for it in interpreter.get_output_details()]
        yield [
            (y.astype(np.float64) - tensor.zero_point) * tensor.scale if tensor.scale else y
            for y, tensor in zip(stored, graph.outputs, strict=True)
        ]


@pytest.mark.filterwarnings("ignore:.*tf.lite.Interpreter is deprecated")
@pytest.mark.parametrize("name", MODELS)
def test_an_operator_computes_what_the_interpreter_does(name, tmp_path):
    graph, path = MODELS[name][0], saved(tmp_path, *MODELS[name])
    runs = samples(graph, 6)
    for ours, theirs in zip(run_as_onnx(path, runs), interpreted(path, graph, runs), strict=True):
        for got, wanted, tensor in zip(ours, theirs, graph.outputs, strict=True):
            assert got.shape == wanted.shape == tensor.shape
            one_step = 1.01 * (tensor.scale or 1e-5)
            np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=one_step)


@pytest.mark.parametrize("name", QUANTIZED)
def test_a_quantized_operator_compiles_with_no_range_guessed(name, tmp_path):
    (graph,), path = QUANTIZED[name], saved(tmp_path, *QUANTIZED[name])
    runs, executor = samples(graph), capsc.compile(path, "host")._executor
    for inputs, wanted in zip(runs, run_as_onnx(path, runs), strict=True):
        stored = [port.encode(x[None]) for port, x in zip(executor.inputs, inputs, strict=True)]
        results = zip(executor.outputs, executor.reference()(stored), strict=True)
        for (port, got), y, tensor in zip(results, wanted, graph.outputs, strict=True):
            np.testing.assert_allclose(port.decode(got)[0], y, atol=2.01 * (tensor.scale or 0))
