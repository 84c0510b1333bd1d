"""Zoo folders, archives and `zoo:NAME`. The zoo is a server of the test's own, on loopback."""

import gzip
import hashlib
import http.server
import io
import json
import socket
import tarfile
import threading
import warnings
from pathlib import Path

import numpy as np
import onnx
import pytest

import capsc
from capsc.frontends import limits
from capsc.frontends.zoo import remote
from support import shared
from support.graphs import parse

X = np.random.default_rng(0).normal(3, 1, (40, 1, 6)).astype(np.float32)
MODEL = parse("m (float[1, 6] x) => (float[1, 6] y) { y = Tanh(x) }").SerializeToString()


def pb(array):
    return onnx.numpy_helper.from_array(array).SerializeToString()


def package(samples=X, model=MODEL, function=np.tanh):
    files = {"tiny/tiny.onnx": model, "tiny/._tiny.onnx": b"\0\5\26\7"}
    for number, x in enumerate(samples):
        files[f"tiny/test_data_set_{number}/input_0.pb"] = pb(x)
        files[f"tiny/test_data_set_{number}/output_0.pb"] = pb(function(x))
    return files


def packed(files, *others):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
        for member in others:
            archive.addfile(member)
    return gzip.compress(content.getvalue(), mtime=0)


ARCHIVE = packed(package())


def scale_for(calib):
    return capsc.compile(onnx.load_from_string(MODEL), "host", calib=calib).inputs[0]["scale"]


def write(files):
    for name, data in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(data)


@pytest.fixture(autouse=True)
def closed_port(tmp_path, monkeypatch):
    """Until a test starts its server, every address of the zoo is a port where nothing listens."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("CAPSC_CACHE", str(tmp_path / "cache"))
    with socket.socket() as reserved, warnings.catch_warnings():
        warnings.simplefilter("error", capsc.CapscWarning)
        reserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}"
        monkeypatch.setenv("CAPSC_ZOO_URL", url)
        for home in ("INDEX_HOME", "FILES_HOME", "MODELS_HOME"):
            monkeypatch.setattr(remote, home, url)
        yield url


@pytest.fixture
def server(monkeypatch):
    """Serves its `files`, and lists the paths that it is `asked` for."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.path)
            self.send_response(200 if self.path in self.server.files else 404)
            self.end_headers()
            self.wfile.write(self.server.files.get(self.path, b""))

        def log_message(self, *_):
            pass

    files = {"model": ("a/tiny-9.onnx", MODEL), "model_with_data": ("a/tiny-9.tar.gz", ARCHIVE)}
    facts = {}
    for kind, (path, data) in files.items():
        digest = hashlib.sha256(data).hexdigest()
        facts |= {f"{kind}_path": path, f"{kind}_sha": digest, f"{kind}_bytes": len(data)}
    entry = {"model": "Tiny", "model_path": facts.pop("model_path"), "opset_version": 9}
    older = entry | {"model_path": "a/tiny-1.onnx", "opset_version": 1, "metadata": {}}
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as zoo:
        zoo.asked, zoo.url = [], f"http://127.0.0.1:{zoo.server_port}"
        zoo.files = {f"/{path}": data for path, data in files.values()}
        zoo.files[f"/{remote.INDEX}"] = json.dumps([entry | {"metadata": facts}, older]).encode()
        monkeypatch.setenv("CAPSC_ZOO_URL", zoo.url)
        threading.Thread(target=zoo.serve_forever, args=(0.01,), daemon=True).start()
        yield zoo
        zoo.shutdown()


@pytest.mark.parametrize("source", ["tiny", ".", "tiny.tar.gz", "zoo:tiny-9"])
def test_the_test_sets_serve_for_calibration_and_validation(cli, server, source):
    write(package() | {"tiny.tar.gz": ARCHIVE})
    compiled = cli(source, "-t", "host", "--preprocess", "x/255")
    assert (compiled.exit_code, compiled.stderr) == (0, "")
    assert capsc.load("out").inputs[0]["scale"] == scale_for(X)
    result = json.loads(cli("validate", "out", "--json").stdout)
    assert (result["samples"], result["mismatches"]) == (len(X), 0)


def test_the_zoos_own_mnist_validates_on_its_one_sample():
    with pytest.warns(capsc.CapscWarning, match="samples: 1"):
        build = capsc.compile(shared("models/cnn/mnist-8"), "host")
    assert (build.validate().samples, build.validate().agreement) == (1, 100)


def test_calib_takes_the_place_of_the_test_sets_but_validation_keeps_them():
    write(package(X / 3))
    build = capsc.compile("tiny", "host", calib=X)
    assert build.inputs[0]["scale"] == scale_for(X)
    assert build.validate().samples == len(X)


def test_integer_test_data_is_taken_as_quantized():
    model = parse("""m (uint8[1, 6] q) => (float[1, 6] y) <float s = {0.01}, uint8 z = {100}> {
        x = DequantizeLinear(q, s, z)
        y = Relu(x)
    }""").SerializeToString()
    q = np.uint8([[[0, 99, 100, 101, 200, 255]]])
    write(package(q, model, lambda q: np.float32(np.maximum(q * 0.01 - 1, 0))))
    stored = np.load(io.BytesIO(capsc.compile("tiny", "host").files["test_data/input_0.npy"]))
    np.testing.assert_allclose(stored, q * 0.01 - 1, atol=1e-6)


def test_stored_outputs_that_the_model_does_not_give_are_reported():
    write(package(function=np.negative))
    with pytest.warns(capsc.CapscWarning, match="test_data_set_0/output_0.pb"):
        capsc.compile("tiny", "host")


def test_damaged_test_data_stops_only_a_compile_that_needs_it():
    write({"tiny.tgz": packed(package() | {"tiny/test_data_set_3/input_0.pb": b"\xff"})})
    with pytest.raises(capsc.CapscError, match=r"^tiny.tgz/tiny/test_data_set_3/input_0.pb"):
        capsc.compile("tiny.tgz", "host")
    with pytest.warns(capsc.CapscWarning, match="left out"):
        build = capsc.compile("tiny.tgz", "host", calib=X)
    with pytest.raises(capsc.UsageError, match="--data"):
        build.validate()


def link(kind):
    member = tarfile.TarInfo("tiny/link")
    member.type, member.linkname = kind, "tiny.onnx"
    return member


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (packed({"../escaped.onnx": MODEL}), "lies outside"),
        (packed({"a\\..\\..\\escaped.onnx": MODEL}), "lies outside"),
        (packed(package(), link(tarfile.SYMTYPE)), "not a plain file"),
        (packed(package(), link(tarfile.LNKTYPE)), "not a plain file"),
        (packed({f"{n}.txt": b"" for n in range(101)}), "more than 100 members"),
        (packed({"a": bytes(60_000), "b": bytes(60_000)}), "more than 100,000 bytes"),
        (packed({"n" * 3_000_000: b""}), "far more than its members declare"),
        (packed({"readme.txt": b""}), "holds no .onnx"),
        (packed({"a.onnx": MODEL, "b.onnx": MODEL}), "several models: a.onnx, b.onnx"),
        (packed({"a": b"", "a/b.onnx": MODEL}), "cannot be read"),
        (ARCHIVE[:-200], "cannot be read"),
        (ARCHIVE[:-8] + bytes(8), "CRC"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b"", "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused(monkeypatch, content, message):
    monkeypatch.setattr(limits, "ARCHIVE_MEMBERS", 100)
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 100_000)
    write({"bad.tar.gz": content})
    with pytest.raises(capsc.CapscError, match=message):
        capsc.compile("bad.tar.gz", "host")


def test_a_download_is_cached_and_then_needs_no_server(server):
    path = remote.download("Tiny")
    assert path.read_bytes() == ARCHIVE
    server.asked.clear()
    assert (remote.download("tiny-9"), server.asked) == (path, [])


def test_a_damaged_cache_is_downloaded_again(server):
    remote.download("tiny-9").write_bytes(b"rot")
    assert remote.download("tiny-9").read_bytes() == ARCHIVE


@pytest.mark.parametrize("content", [ARCHIVE[:-1], ARCHIVE + b"x", ARCHIVE[::-1]], ids=len)
def test_a_download_with_the_wrong_hash_is_refused_and_not_kept(server, content):
    server.files["/a/tiny-9.tar.gz"] = content
    with pytest.raises(capsc.CapscError, match="fails its hash check"):
        remote.download("tiny-9")
    assert not list(Path("cache").rglob("tiny*"))


def test_without_its_archive_the_model_comes_from_the_zoos_new_home(server, monkeypatch):
    monkeypatch.delenv("CAPSC_ZOO_URL")
    for home, path in (("INDEX_HOME", ""), ("FILES_HOME", ""), ("MODELS_HOME", "/new/{name}.onnx")):
        monkeypatch.setattr(remote, home, server.url + path)
    server.files["/a/tiny-9.tar.gz"] = b"version https://git-lfs.github.com/spec/v1\n"
    server.files["/new/tiny-9.onnx"] = server.files.pop("/a/tiny-9.onnx")
    with pytest.warns(capsc.CapscWarning, match="test data cannot be downloaded"):
        assert remote.download("tiny-9").read_bytes() == MODEL


@pytest.mark.parametrize("flags", [(), ("--input-type", "uint8", "--preprocess", "x/255")])
def test_the_manuals_example_works_with_the_bare_model(cli, server, flags):
    del server.files["/a/tiny-9.tar.gz"]
    with warnings.catch_warnings(action="default"):
        compiled = cli("zoo:tiny-9", "-t", "host", "-o", "out", *flags)
        validated = cli("validate", "out", "--json")
    assert (compiled.exit_code, validated.exit_code) == (0, 0)
    assert "--data" not in compiled.stdout
    assert "the inputs are noise" in " ".join(validated.stderr.split())
    result = json.loads(validated.stdout)
    assert (result["samples"], result["mismatches"], result["accuracy"]) == (8, 0, None)


def test_an_unknown_name_gets_a_suggestion(server):
    with pytest.raises(capsc.CapscError, match=r"no model 'tiny-8'.\nDid you mean tiny-9"):
        remote.download("tiny-8")


@pytest.mark.parametrize(
    "index",
    [
        b"<html>Sign in</html>",
        b'{"a": 1}',
        b'[{"model_path": "tiny-9.onnx", "metadata": {"model_sha": "../x"}}]',
    ],
)
def test_a_damaged_index_is_refused(server, index):
    server.files[f"/{remote.INDEX}"] = index
    with pytest.raises(capsc.CapscError, match=r"index.* is damaged"):
        remote.download("tiny-9")


def test_offline_the_message_says_what_to_do(cli, closed_port):
    result = cli("zoo:mnist-12", "-t", "host")
    message = " ".join(result.stderr.split())
    assert result.exit_code == 1
    assert f"cannot be downloaded: {closed_port}" in message
    assert "If you are offline, give the path" in message
    assert not Path("out").exists()
