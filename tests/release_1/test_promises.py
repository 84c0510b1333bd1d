"""Programs written against release 1 keep working, and what it stored still opens."""

import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import onnx
import pytest
from click.testing import CliRunner

import capsc
from capsc.compiler.cli import main
from capsc.ir.targets import TARGETS
from support import cmsis_nn, tool
from support.boards import check

HERE = Path(__file__).parent
CALIB = "--calib data.npz --preprocess x/128-1"
READING = "--calib --preprocess --output --size --custom-objects --allow-code"
COMPILING = f"""{READING} -t --target --name --quant --kernels --library --cores --optimize --ram
    --flash --choices --linker-script --arena-section --weights-section"""
FLAGS = {
    "compile": f"{COMPILING} -o",
    "convert": f"{READING} -o",
    "analyze": f"{COMPILING} --json",
    "run": "--input --sample --preprocess --library --json",
    "validate": "--data --limit --preprocess --library --port --baud --timeout --json",
    "targets": "",
}
RELEASED_TARGETS = """
    host cortex-m0plus cortex-m3 cortex-m4 cortex-m7 cortex-m33 cortex-m55 cortex-m85 rv32imc
    gap8 gap9 pulp-open"""
STORED_OPS = """
    AttentionRouting CmsisAveragePool CmsisSoftmax DynamicRouting Length QAdd QArgMax
    QAveragePool QBinary QConcat QConv QCopy QCurve QLength QMaxPool QReduce QResample QRescale
    QRouting QRunningAveragePool QRunningMaxPool QSelect QSoftmax QSquash QTable Squash"""


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    """Work in the unpacked archive."""
    with zipfile.ZipFile(HERE / "stored.zip") as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


def cli(command, status=0):
    result = CliRunner().invoke(main, command.split())
    assert result.exit_code == status, result.output
    return result.stdout


def read(path):
    return json.loads(Path(path).read_text())


def keys(value, path=""):
    """The path of every key in some JSON. The items of a list share a path."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        return {path}.union(*(keys(item, f"{path}.{key}") for key, item in value.items()))
    return {path}


def test_the_archive_holds_every_op_type_of_release_1():
    nodes = [node for path in Path().rglob("*.onnx") for node in onnx.load(path).graph.node]
    assert {node.op_type for node in nodes if node.domain == "ai.capsc"} == set(STORED_OPS.split())


def test_a_stored_folder_runs_profiles_and_validates_as_it_did():
    ran, before = json.loads(cli("run native --input data.npz --json")), read("run.json")
    assert keys(before) <= keys(ran)
    assert ran["outputs"] == before["outputs"]
    assert [layer["name"] for layer in ran["layers"]] == [x["name"] for x in before["layers"]]
    assert sum(layer["cycles"] for layer in ran["layers"]) == ran["cycles"] > 0
    result = json.loads(cli("validate native --data data.npz --limit 4 --json"))
    before = read("validate.json")
    assert keys(before) <= keys(result)
    for key in ("samples", "mismatches", "accuracy", "float_accuracy", "agreement"):
        assert result[key] == before[key]


def test_a_stored_folder_that_calls_cmsis_nn_validates():
    assert capsc.load("cmsis_nn", cmsis_nn()).validate("data.npz", limit=2).mismatches == 0


def test_a_new_build_takes_stored_choices_replaces_the_folder_and_keeps_every_key():
    before, choices = read("native/model.json"), read("native/choices.json")
    Path("native/mine.txt").write_text("not capsc's")
    cli(f"model.onnx -t cortex-m4 -o native --choices edited.json {CALIB}")
    after = read("native/model.json")
    assert keys(before) <= keys(after)
    assert after["choices"] == before["choices"] != {}
    assert keys(choices) <= keys(read("native/choices.json"))
    files = {path.relative_to("native").as_posix() for path in Path("native").rglob("*.*")}
    assert files <= {*after["files"], "model.json", "mine.txt"}
    assert Path("native/mine.txt").exists()
    for side in ("inputs", "outputs"):
        for old, new in zip(before[side], after[side], strict=True):
            assert all(old[key] == new[key] for key in ("name", "shape", "perm", "size"))


def test_analyze_and_a_failure_print_every_key():
    printed = cli(f"analyze model.onnx -t cortex-m4 --ram 64K --json {CALIB}")
    assert keys(read("analyze.json")) <= keys(json.loads(printed))
    printed = cli("run missing --input data.npz --json", status=1)
    assert keys(read("error.json")) <= keys(json.loads(printed))


def test_every_command_flag_and_target_is_still_there():
    for command, flags in FLAGS.items():
        assert set(flags.split()) <= {o for p in main.commands[command].params for o in p.opts}
    assert set(RELEASED_TARGETS.split()) <= TARGETS.keys()


@pytest.mark.filterwarnings("ignore:.*stored")
def test_the_converted_model_compiles_with_no_data_and_the_c_program_runs_it():
    build = capsc.compile("converted.onnx", "host", preprocess="x/128-1")
    result = build.validate("data.npz")
    assert result.mismatches == 0
    assert result.snr_db["y"] > 20

    build.save("out")
    flags = ["-std=c11", "-Wall", "-Wextra", "-Werror", "-DMODEL_TRACE", "-Iout"]
    check(tool("gcc"), *flags, HERE / "program.c", *Path("out").glob("*.c"), "-o", "program")
    x = np.load("data.npz")["x"][:1]
    np.float32(x / 128 - 1).transpose(build.inputs[0]["perm"]).tofile("input.bin")
    with Path("input.bin").open("rb") as values:
        best, *scores = map(float, check("./program", stdin=values).split())
    wanted = build.run(x)["y"][0]
    np.testing.assert_allclose(scores, wanted, rtol=1e-6)
    assert best == wanted.argmax()


def test_the_python_program_runs():
    assert runpy.run_path(str(HERE / "program.py"))["result"].mismatches == 0
