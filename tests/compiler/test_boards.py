"""--board, from the command line and from Python."""

import json
import subprocess
import sys

import numpy as np
import onnx
import pytest

import capsc
from capsc import runners
from capsc.ir.boards import BOARDS, format_ms
from support import shared, tool

BOARD = "nucleo-l4r5zi"
FLAGS = "--calib", "data.npz", "--preprocess", "x/128 - 1"


def test_targets_lists_the_boards(cli):
    assert set(BOARDS) <= set(cli("targets").stdout.split())


def test_a_board_implies_its_target_changes_no_c_and_is_remembered(cli, here):
    compiled = cli("small.onnx", "--board", BOARD, "-o", "timed", *FLAGS)
    plain, build = capsc.load("out"), capsc.load("timed")
    assert f"{format_ms(build.ms)} ms, predicted for {BOARD}" in compiled.stdout
    changed = {name for name, content in build.files.items() if content != plain.files[name]}
    assert (changed, plain.ms) == ({"model.json", "report.html"}, None)
    assert sum(layer["ms"] for layer in build.layers) == pytest.approx(build.ms, rel=1e-3)
    report = build.files["report.html"].decode()
    assert f"{format_ms(build.ms)} ms<small>on {BOARD}" in report
    assert all(f">{format_ms(layer['ms'])}</td>" in report for layer in build.layers)
    assert build.manifest["prediction"]["compiler"] in report

    ran = json.loads(cli("run", "timed", "--input", "data.npz", "--json").stdout)
    assert (ran["board"], ran["ms"]) == (BOARD, pytest.approx(build.ms, rel=0.02))
    assert ran["ms"] == pytest.approx(ran["cycles"] / 120_000, rel=1e-4)
    assert 0 < ran["wait_cycles"] == sum(layer["wait_cycles"] for layer in ran["layers"])


def test_a_board_of_ones_own_sets_the_clock_and_the_waits(small):
    build = capsc.load(small / "out")
    plain = build.profile()
    free, slow = (
        build.profile(board={"target": "cortex-m4", "mhz": 10, "flash": flash})
        for flash in ({"read_bytes": 4, "wait_states": n} for n in (0, 3))
    )
    assert (plain.ms, plain.board, free.wait_cycles) == (None, None, 0)
    assert (free.outputs, free.instructions) == (plain.outputs, plain.instructions)
    assert free.ms == pytest.approx(plain.cycles / 10_000, rel=0.05)
    assert slow.cycles - slow.wait_cycles == pytest.approx(free.cycles, rel=0.01)
    assert slow.wait_cycles > slow.instructions


def test_analyze_predicts_with_no_compiler_but_zig(cli, here, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CAPSC_CC", raising=False)
    result = json.loads(cli("analyze", "small.onnx", "--board", "nucleo-h7a3zi", "--json").stdout)
    assert (result["target"], result["compiler"]) == ("cortex-m7", "zig")
    assert all(layer["ms"] > 0 for layer in result["layers"])


def test_a_board_with_another_core_is_refused(cli, here):
    both = cli("small.onnx", "-t", "cortex-m7", "--board", BOARD)
    assert (both.exit_code, "Leave out -t" in both.stderr) == (2, True)
    other = cli("run", "out", "--input", "data.npz", "--board", "nucleo-g0b1re")
    assert (other.exit_code, "this build is for cortex-m4" in other.stderr) == (2, True)
    with pytest.raises(capsc.UsageError, match="no target"):
        capsc.compile("small.onnx")


def test_a_build_that_lacks_its_library_is_made_with_no_time(small):
    with pytest.warns(capsc.CapscWarning) as caught:
        build = capsc.compile(small / "small.onnx", board=BOARD, kernels="cmsis-nn")
    assert any("Pass --library" in str(each.message) for each in caught)
    assert (build.ms, build.manifest["board"]["name"]) == (None, BOARD)


@pytest.mark.parametrize("board", BOARDS)
def test_the_prediction_is_within_3_percent_of_the_simulator_that_met_silicon(board, tmp_path):
    simulator = shared("tools/board_yardstick.py")
    tool("arm-none-eabi-gcc"), tool("cc")
    model = onnx.parser.parse_model(
        """<ir_version: 9, opset_import: ["" : 17]>
        conv (float[1, 32, 10, 10] x) => (float[1, 64, 8, 8] y) { y = Conv(x, w) }"""
    )
    rng = np.random.default_rng(0)
    weights, x = (rng.normal(size=s).astype(np.float32) for s in ((64, 32, 3, 3), (32, 32, 10, 10)))
    model.graph.initializer.append(onnx.numpy_helper.from_array(weights, "w"))
    build = capsc.compile(model, BOARDS[board].target, calib=x, activations=8)
    build.save(tmp_path)
    data = rng.bytes(x[0].size)
    (tmp_path / "input.bin").write_bytes(data)
    command = [sys.executable, simulator, tmp_path, board, "--input", tmp_path / "input.bin"]
    theirs = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    with runners.load(tmp_path, build.manifest) as device:
        ours = device.profile([data], by_layer=False, board=BOARDS[board]).total
    assert ours.cycles == pytest.approx(theirs["cycles"], rel=0.03)
