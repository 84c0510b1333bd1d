"""Files that are refused, or that load only in part as they stand."""

import base64
import importlib.util
import json
import marshal
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from capsc.frontends.tensorflow import handles
from capsc.ir.errors import CapscError, CapscWarning
from support import shared
from support.keras import assert_computes, imported, library, sibling

DECODER = "models/capsnets/keras_decoder.h5"


def edited(tmp_path, change):
    """The decoder model, after `change` has been applied to the entry of its Lambda layer."""
    path = shutil.copyfile(shared(DECODER), tmp_path / "m.h5")
    with library("h5py").File(path, "r+") as file:
        config = json.loads(file.attrs["model_config"])
        change(next(it for it in config["config"]["layers"] if it["class_name"] == "Lambda"))
        file.attrs["model_config"] = json.dumps(config)
    return path


def from_python_3_8(entry):
    """Its code objects have one more header field, and their instructions no cache slots."""
    code = b"\xe3" + bytes(24) + b"s\x04\0\0\0|\0S\0"
    entry["config"]["function"][0] = base64.b64encode(code).decode()


def test_the_known_squash_stands_in_for_bytecode_of_another_python(tmp_path):
    path = edited(tmp_path, from_python_3_8)
    with pytest.warns(CapscWarning, match=r"'primarycap_squash' \(Lambda\)"):
        model = imported(path, allow_code=True, outputs=("capsnet",))
    assert_computes(model, sibling(shared(DECODER)))


def test_other_bytecode_of_another_python_is_never_run(tmp_path):
    def change(entry):
        from_python_3_8(entry)
        entry["config"]["name"] = "mine"

    with pytest.raises(CapscError, match=r"(?s)another Python version.*function named 'mine'"):
        imported(edited(tmp_path, change), allow_code=True)


def test_bytecode_is_foreign_when_its_cache_slots_differ():
    library("h5py")
    from capsc.frontends.tensorflow.lambdas import is_native

    code = (lambda x: abs(x.real[0]) < 1).__code__
    data = marshal.dumps(code)
    assert is_native(data)
    fewer_slots = code.co_code.replace(bytes(6), bytes(4), 1) + code.co_code[-2:]
    assert not is_native(data.replace(code.co_code, fewer_slots))


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ({"class_name": "TFOpLambda", "config": {"function": "io.read_file"}}, "tf.io.read_file"),
        ({"class_name": "TensorFlowOpLayer", "config": {"node_def": {"op": "PyFunc"}}}, "OpLayer"),
        ({"class_name": "TorchModuleWrapper", "config": {}}, "TorchModuleWrapper"),
        ({"class_name": "__lambda__", "config": {}}, "a Python lambda"),
        ({"class_name": "function", "module": "keras.utils", "config": "get_file"}, "get_file"),
        ({"class_name": "function", "module": "builtins", "config": "eval"}, "builtins.eval"),
        ({"class_name": "Fraction", "module": "fractions", "config": {}}, "import of fractions"),
    ],
)
def test_any_other_way_to_name_code_needs_the_flag_too(tmp_path, entry, named):
    def change(layer):
        layer.update(class_name="Activation", config={"name": "a", "activation": entry})

    with pytest.raises(CapscError, match=rf"(?s){named}.*--allow-code"):
        imported(edited(tmp_path, change))


def test_a_saved_model_that_calls_python_needs_the_flag(tmp_path):
    tf = library("tensorflow")
    module = tf.Module()
    module.f = tf.function(lambda x: tf.py_function(abs, [x], tf.float32), [tf.TensorSpec([1])])
    tf.saved_model.save(module, str(tmp_path))
    with pytest.raises(CapscError, match=r"(?s)PyFunc.*--allow-code"):
        imported(tmp_path)


def test_an_op_with_no_onnx_form_is_named():
    keras, tf = library("keras"), library("tensorflow")
    model = keras.Sequential([keras.Input((3,)), keras.layers.Lambda(tf.math.lgamma)])
    with pytest.raises(CapscError, match="op Lgamma"):
        imported(model)


@pytest.mark.parametrize(
    ("package", "name"), [("keras", "m.weights.h5"), ("tf_keras", "m.h5"), ("tf_keras", "m")]
)
def test_weights_alone_are_called_that(tmp_path, package, name):
    keras = library(package)
    keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)]).save_weights(str(tmp_path / name))
    with pytest.raises(CapscError, match=r"(?s)weights only.*load_weights"):
        imported(tmp_path / name)


def test_weights_stay_inside_their_file(tmp_path):
    h5py, path = library("h5py"), edited(tmp_path, from_python_3_8)
    with h5py.File(path, "r+") as file:
        file["model_weights/extra"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
    with pytest.raises(CapscError, match="lies elsewhere"):
        imported(path)


def test_a_truncated_file_is_called_that(tmp_path):
    library("tensorflow")
    path = tmp_path / shared(DECODER).name
    path.write_bytes(shared(DECODER).read_bytes()[:20_000])
    with pytest.raises(CapscError, match="truncated"):
        imported(path)


def test_an_archive_without_a_model_is_refused(tmp_path):
    library("tensorflow")
    with zipfile.ZipFile(tmp_path / "m.keras", "w") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(CapscError, match="it has no config"):
        imported(tmp_path / "m.keras")


def test_a_git_lfs_pointer_is_left_to_the_reader_that_explains_it(tmp_path):
    (tmp_path / "m.h5").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert not handles(tmp_path / "m.h5")


def test_a_fault_in_the_custom_objects_file_is_named(tmp_path):
    library("tf_keras")
    (tmp_path / "mine.py").write_text("print('noise')\nimport no_such_module\n")
    with pytest.raises(CapscError, match=r"mine\.py cannot be run.*no_such_module"):
        imported(shared(DECODER), custom_objects=tmp_path / "mine.py")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(CapscError, match="tensorflow extra"):
        imported(shared(DECODER))


def test_a_fresh_process_refuses_without_tensorflow_and_then_imports_it_in_silence():
    library("tf_keras")
    script = """if True:
        import sys
        from capsc.frontends import ImportOptions, load_model
        try:
            load_model(sys.argv[1])
        except Exception as error:
            print("--allow-code" in str(error), "tensorflow" in sys.modules)
        load_model(sys.argv[1], ImportOptions(allow_code=True, outputs=("capsnet",)))"""
    command = [sys.executable, "-W", "ignore:Assumed", "-c", script, shared(DECODER)]
    loud = os.environ | {"TF_CPP_MIN_LOG_LEVEL": "0"}
    result = subprocess.run(command, capture_output=True, text=True, env=loud, check=True)
    assert (result.stdout, result.stderr) == ("True False\n", "")
