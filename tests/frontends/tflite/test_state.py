"""A model's own state becomes inputs and outputs, and is never dropped."""

import json

import numpy as np
import onnx_ir as ir
import pytest
from flatbuffers import flexbuffers

from capsc.frontends import ImportOptions, load_model, tflite
from capsc.frontends.tflite.recurrent import CELL_CLIP_KEY
from capsc.ir.errors import CapscError
from capsc.ir.quantization import weight_scales_of
from capsc.ir.state import port_inputs, port_outputs, states_of
from capsc.passes.tune.fidelity import decibels
from support import shared
from support.tflite_files import op, saved, single, weights
from support.tflite_models import f32, i8, lstm, run_as_onnx, running_sum
from support.tflite_operators import STATEFUL

ONES = [[np.ones((1, 3), np.float32)]] * 3


def read(path):
    return ir.from_proto(tflite.to_onnx(path, ImportOptions()))


@pytest.mark.parametrize("name", STATEFUL)
def test_state_is_kept_unless_the_model_is_to_be_stateless(name, tmp_path):
    path = saved(tmp_path, *STATEFUL[name])
    kept, cleared = (load_model(path, ImportOptions(stateless=x)).graph for x in (False, True))
    assert states_of(kept)
    assert [x.name for x in cleared.inputs] == [x.name for x in port_inputs(kept)]
    assert [y.name for y in cleared.outputs] == [y.name for y in port_outputs(kept)]


def test_an_lstm_is_one_node_whose_state_is_listed(tmp_path):
    model = read(saved(tmp_path, lstm(cell_clip=10)))
    (node,) = (node for node in model.graph if node.op_type == "LSTM")
    assert float(node.metadata_props[CELL_CLIP_KEY]) == 10
    pairs = json.loads(model.metadata_props[tflite.STATE_KEY])
    assert [pair["input"] for pair in pairs] == [x.name for x in model.graph.inputs[1:]]
    assert [pair["output"] for pair in pairs] == ["h.state.next", "c.state.next"]


def test_an_int8_lstm_keeps_a_scale_for_each_row():
    graph = read(shared("field/lstm_mnist_int8.tflite")).graph
    (node,) = (node for node in graph if node.op_type == "LSTM")
    for matrix in node.inputs[1:3]:
        steps = matrix.const_value.numpy()[0] / weight_scales_of(matrix)[:, None]
        np.testing.assert_allclose(steps, np.rint(steps), atol=1e-4)
        assert round(np.abs(steps).max()) == 127


def test_an_lstm_with_peepholes_is_refused(tmp_path):
    graph = lstm()
    graph.ops[0].inputs[10] = weights(4)
    with pytest.raises(CapscError, match=r"UNIDIRECTIONAL_SEQUENCE_LSTM.*peepholes"):
        read(saved(tmp_path, graph))


def test_a_variable_starts_as_call_once_leaves_it(tmp_path):
    results = run_as_onnx(saved(tmp_path, *running_sum([1, -2, 3])), ONES)
    assert [y.tolist() for (y,) in results] == [[[2, -1, 4]], [[3, 0, 5]], [[4, 1, 6]]]


def test_a_variable_that_no_run_assigns_to_is_a_constant(tmp_path):
    path = saved(tmp_path, *running_sum([1, -2, 3], assigns=False))
    assert [x.name for x in load_model(path).graph.inputs] == ["x"]
    assert run_as_onnx(path, ONES)[-1][0].tolist() == [[2, -1, 4]]


def test_an_assignment_that_cannot_be_read_does_not_freeze_its_variable(tmp_path):
    main, first = running_sum([0, 0, 0])
    assignment, changed = main.ops.pop(), f32(1, 3)
    main.ops += [op("MyOwn", [assignment.inputs[1]], changed), assignment]
    assignment.inputs[1] = changed
    with pytest.raises(CapscError, match="MyOwn"):
        load_model(saved(tmp_path, main, first))


def test_a_circular_buffer_holds_the_last_inputs_unless_it_skips_runs(tmp_path):
    x = i8(1, 1, 1, 1, scale=1)
    graph = single("CIRCULAR_BUFFER", [x], x.like(1, 3, 1, 1, variable=True))
    graph.ops[0].custom = bytes(flexbuffers.Dumps({"cycles_max": 1}))
    results = run_as_onnx(saved(tmp_path, graph), [[np.full(x.shape, k, "f")] for k in range(1, 5)])
    assert [y.ravel().tolist() for (y,) in results] == [[0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 4]]
    graph.ops[0].custom = bytes(flexbuffers.Dumps({"cycles_max": 2}))
    with pytest.raises(CapscError, match="stops some runs early"):
        read(saved(tmp_path, graph))


@pytest.mark.parametrize(("case", "floor"), [("denoiser_int8", 22), ("wake_word", 28)])
def test_a_streaming_model_follows_its_own_runtime(case, floor):
    path, data = shared(f"field/{case}.tflite"), np.load(shared(f"field/{case}.npz"))
    shape, wanted = read(path).graph.inputs[0].shape.numpy(), data["y"]
    got = run_as_onnx(path, [[np.float32(x).reshape(shape)] for x in data["x"]])
    error = np.square(np.reshape(got, wanted.shape) - wanted).sum()
    assert decibels(np.square(wanted - wanted.mean(0)).sum(), error) > floor
