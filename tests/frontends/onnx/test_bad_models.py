import contextlib
import random

import numpy as np
import onnx
import pytest

from capsc.frontends import load_model
from capsc.ir.errors import CapscError, UsageError
from capsc.ir.graph import DOMAIN, DOMAIN_VERSION
from capsc.ir.ops import to_proto
from support.capsnets import capsnet
from support.dialects import Dialect, draw
from support.graphs import op_types, parse

LFS = b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 12\n"
GOOD = capsnet(Dialect()).SerializeToString()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (LFS, "Git LFS pointer"),
        (GOOD[: len(GOOD) // 2], "truncated"),
        (GOOD[:-6], "truncated"),
        (b"<!DOCTYPE html>", "not an ONNX model"),
        (b"PK\x03\x04", "torch.onnx.export"),
        (GOOD.replace(b"sketch", b"sk\xff\xfech"), "is not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_what_is_wrong(tmp_path, content, cause):
    (tmp_path / "m.onnx").write_bytes(content)
    with pytest.raises(CapscError, match=f"(?s)m.onnx.*{cause}"):
        load_model(tmp_path / "m.onnx")


def test_a_missing_file_and_a_thing_that_is_no_model_are_refused(tmp_path):
    with pytest.raises(CapscError, match="is missing"):
        load_model(tmp_path / "m.onnx")
    with pytest.raises(UsageError, match="dict is not a model"):
        load_model({})


@pytest.fixture
def path(tmp_path):
    """A model whose weights are in the file `data` beside it."""
    path = tmp_path / "folder" / "m.onnx"
    path.parent.mkdir()
    onnx.save(capsnet(Dialect()), path, save_as_external_data=True, location="data")
    return path


def test_external_data_is_read_from_beside_the_model(path):
    assert "DynamicRouting" in op_types(load_model(str(path)))
    with pytest.raises(CapscError, match="Pass the path"):
        load_model(onnx.load(path, load_external_data=False))


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "is missing"), (b"1234", "is truncated"), (LFS, "is only a Git")]
)
def test_bad_external_data_is_named(path, content, cause):
    data = path.with_name("data")
    data.write_bytes(content) if content else data.unlink()
    with pytest.raises(CapscError, match=f"external data file .*data {cause}"):
        load_model(path)


@pytest.mark.parametrize("way", ["relative", "absolute", "link"])
def test_external_data_stays_inside_the_folder(path, way):
    outside = path.with_name("data").rename(path.parents[1] / "data")
    path.with_name("link").symlink_to(outside)
    proto = onnx.load(path, load_external_data=False)
    for entry in (entry for t in proto.graph.initializer for entry in t.external_data):
        if entry.key == "location":
            entry.value = {"relative": "../data", "absolute": str(outside), "link": "link"}[way]
    path.write_bytes(proto.SerializeToString())
    with pytest.raises(CapscError, match="outside the model's folder"):
        load_model(path)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_weights_that_are_not_numbers_are_named(bad):
    proto = capsnet(Dialect())
    weights = max(proto.graph.initializer, key=lambda tensor: len(tensor.raw_data))
    weights.raw_data = np.float32(bad).tobytes() + weights.raw_data[4:]
    with pytest.raises(CapscError, match=f"'{weights.name}' hold NaN or infinity"):
        load_model(proto)


def test_a_file_from_a_newer_capsc_is_refused():
    proto = to_proto(load_model(capsnet(Dialect())))
    next(entry for entry in proto.opset_import if entry.domain == DOMAIN).version = (
        DOMAIN_VERSION + 1
    )
    with pytest.raises(CapscError, match=f"format version is {DOMAIN_VERSION + 1}"):
        load_model(proto)


@pytest.mark.parametrize(
    ("name", "value"), [("passes", 1 << 40), ("passes", 2.5), ("softmax_over", "rows")]
)
def test_a_damaged_capsule_op_is_refused(name, value):
    proto = to_proto(load_model(capsnet(Dialect())))
    (attribute,) = [a for node in proto.graph.node for a in node.attribute if a.name == name]
    attribute.CopyFrom(onnx.helper.make_attribute(name, value))
    with pytest.raises(CapscError, match=r"\(DynamicRouting\): .* are damaged"):
        load_model(proto)


@pytest.mark.parametrize("opset", [6, 999])
def test_an_opset_out_of_range_is_refused(opset):
    with pytest.raises(CapscError, match=f"opset {opset};"):
        load_model(parse("g (float[1] x) => (float[] y) { y = Relu(x) }", opset))


ENDLESS = """y = Loop<body = b (int64 i, bool c, float[] s) => (bool d, float[] t) {
    d = Identity(c)  t = Identity(s) }>("", "", x) }"""
RECURSIVE = """y = my.f(x) } <domain: "my", opset_import: ["my": 1]> f (a) => (b) { b = my.f(a) }"""


@pytest.mark.parametrize(
    ("body", "what"),
    [
        ("c = ConstantOfShape(huge) y = Add(x, c) }", "Size of tensor"),
        ("y = Expand(x, huge) }", "Size of tensor"),
        (ENDLESS, "Iterations of loop"),
        (RECURSIVE, "Depth of subgraphs"),
    ],
)
def test_limits_are_applied_before_anything_is_allocated(body, what):
    text = "g (float[1] x) => (float[] y) <int64[2] huge = {1000000, 1000000}> {" + body
    with pytest.raises(CapscError, match=f"{what}.* is over capsc's limit"):
        load_model(parse(text))


def test_an_input_that_no_microcontroller_could_hold_is_refused():
    with pytest.raises(CapscError, match=r"input or output 'x': 4,194,305 is over"):
        load_model(parse("g (float[1, 4194305] x) => (float[] y) { y = Relu(x) }"))


def test_a_computed_tensor_is_limited_too(monkeypatch):
    monkeypatch.setattr("capsc.frontends.limits.ACTIVATION_ELEMENTS", 99)
    text = "g (float[1, 1, 10] x, float[1, 10, 1] z) => (float[] y) { y = Add(x, z) }"
    with pytest.raises(CapscError, match="tensor 'y': 100 is over"):
        load_model(parse(text))


def test_too_many_nodes_are_refused(monkeypatch):
    monkeypatch.setattr("capsc.frontends.limits.NODES", 20)
    with pytest.raises(CapscError, match="Nodes in the model"):
        load_model(capsnet(Dialect()))


@pytest.mark.filterwarnings("ignore::capsc.ir.errors.CapscWarning")
@pytest.mark.parametrize("converted", [False, True])
def test_a_damaged_file_loads_or_is_refused_but_never_crashes(tmp_path, converted):
    proto, rng, loaded = capsnet(draw(8)), random.Random(0), 0
    good = (to_proto(load_model(proto)) if converted else proto).SerializeToString()
    for _ in range(100):
        content = bytearray(good)
        content[rng.randrange(len(good))] ^= 1 << rng.randrange(8)
        (tmp_path / "m.onnx").write_bytes(content)
        with contextlib.suppress(CapscError):
            loaded += bool(load_model(tmp_path / "m.onnx"))
    assert 0 < loaded < 100
