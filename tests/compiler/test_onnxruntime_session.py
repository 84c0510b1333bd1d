"""The graphs of a build folder, opened as a user would."""

import gc

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest

import capsc
from capsc.ir.ports import port_of
from capsc.runners import custom_ops
from support import require


@pytest.fixture
def extensions():
    require(custom_ops.is_available(), "onnxruntime-extensions")


@pytest.mark.parametrize("name", ["quantized", "integer"])
def test_an_integer_graph_keeps_its_ports_and_gives_the_bytes_of_the_c(small, name, extensions):
    path = small / f"out/onnx/{name}.onnx"
    session, graph = capsc.onnxruntime_session(path), onnx.load(path).graph
    gc.collect()
    assert isinstance(session, onnxruntime.InferenceSession)
    ports = [*session.get_inputs(), *session.get_outputs()]
    for port, declared in zip(ports, [*graph.input, *graph.output], strict=True):
        shape = [dim.dim_value for dim in declared.type.tensor_type.shape.dim]
        assert (port.name, port.type, port.shape) == (declared.name, "tensor(int8)", shape)
    build = capsc.load(small / "out")
    x = np.random.default_rng(0).integers(-128, 128, build.inputs[0]["shape"], np.int8)
    perm = port_of(ir.serde.deserialize_graph(graph).inputs[0]).perm
    (y,) = session.run(None, {ports[0].name: x.transpose(perm)})
    raw = x.transpose(build.inputs[0]["perm"]).tobytes()
    assert [y.ravel().tolist()] == build.profile(raw).outputs


def test_without_extensions_only_the_integer_graphs_are_refused(small, monkeypatch):
    monkeypatch.setattr(custom_ops, "is_available", lambda: False)
    data = np.load(small / "data.npz")["x"]
    session = capsc.onnxruntime_session(small / "out/onnx/float.onnx")
    (scores,) = session.run(None, {"image": np.float32(data[:1] / 128 - 1)})
    np.testing.assert_allclose(scores, np.load(small / "scores.npy")[:1], atol=1e-5)
    with pytest.raises(capsc.CapscError, match="onnxruntime-extensions"):
        capsc.onnxruntime_session(small / "out/onnx/integer.onnx")
    assert capsc.load(small / "out").validate(data, limit=2).mismatches == 0


@pytest.mark.parametrize(
    ("name", "cause"),
    [("out", "cannot be read"), ("out/absent.onnx", "cannot be read"), ("out/model.c", "damaged")],
)
def test_what_is_no_graph_is_refused(small, name, cause):
    with pytest.raises(capsc.CapscError, match=cause):
        capsc.onnxruntime_session(small / name)


def test_a_graph_from_a_later_version_is_refused(small, tmp_path):
    model = onnx.load(small / "out/onnx/integer.onnx")
    next(opset for opset in model.opset_import if opset.domain == "ai.capsc").version = 99
    onnx.save(model, tmp_path / "later.onnx")
    with pytest.raises(capsc.CapscError, match="version 99"):
        capsc.onnxruntime_session(tmp_path / "later.onnx")
