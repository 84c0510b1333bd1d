import json
import re
import subprocess
import sys

import numpy as np
import onnx
import pytest

import capsc
from capsc.compiler.cli import main
from capsc.compiler.cli.options import byte_count
from capsc.ir.targets import TARGETS
from support import ROOT

DATA = ("--calib", "data.npz", "--preprocess", "x/128 - 1")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_imports_nothing_slow():
    slow = {"numpy", "onnx", "rich", "unicorn"}
    code = f"import sys, capsc.compiler.cli; print(*{slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_onnxruntimes_telemetry_is_turned_off(monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    code = "import os, capsc; print(os.environ['ORT_DISABLE_TELEMETRY'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1"


def test_every_flag_and_target_is_documented():
    manual = (ROOT / "docs/cli.md").read_text()
    flags = {o for c in main.commands.values() for p in c.params for o in p.opts if o[0] == "-"}
    assert {flag for flag in flags if not re.search(rf"(?<![\w-]){flag}\b", manual)} == set()
    assert [t for t in TARGETS if f"`{t}`" not in (ROOT / "docs/targets.md").read_text()] == []


def test_targets_lists_them_all(cli):
    assert set(TARGETS) <= set(cli("targets").stdout.split())


def test_compile_is_the_default_command_and_ends_with_a_table(cli, here):
    result = cli("-t", "cortex-m7", "small.onnx", "-o", "new/folder", "--name", "net", *DATA)
    assert (result.exit_code, result.stderr) == (0, "")
    build = capsc.load("new/folder")
    assert (build.target, "net.h" in build.files) == ("cortex-m7", True)
    for fact in ("second", f"{build.macs:,}", f"{build.arena_bytes:,} bytes", "Flash", "% error"):
        assert fact in result.stdout


def test_analyze_writes_nothing_and_keeps_warnings_off_stdout(cli, here):
    before = contents(here)
    result = cli("analyze", "small.onnx", "-t", "cortex-m4", "--json")
    figures = json.loads(result.stdout)
    assert figures["ram_bytes"] > figures["arena_bytes"] > 0
    assert figures["flash_bytes"] > figures["weight_bytes"] > 0
    assert result.stderr.startswith("warning: No calibration data")
    assert contents(here) == before


def test_analyze_says_whether_the_model_fits(cli, here):
    def analyze(*flags):
        return cli("analyze", "small.onnx", "-t", "cortex-m4", *DATA, *flags)

    assert "The model fits: " in analyze("--ram", "4K", "--flash", "64K").stdout
    result = analyze("--ram", "16", "--flash", "100", "--json")
    figures = json.loads(result.stdout)
    assert (result.exit_code, figures["fits"], figures["ram_budget"]) == (1, False, 16)
    assert figures["cycles"] > 0
    assert f"smallest possible arena is {figures['arena_bytes']} bytes" in figures["reason"]
    assert "100 bytes of flash" in result.stderr
    no_stack = capsc.analyze("small.onnx", "cortex-m4", ram=figures["arena_bytes"])
    assert (no_stack.fits, "more RAM" in no_stack.reason) == (False, True)


def test_a_refusal_names_a_region_that_is_large_enough(cli, here):
    (here / "board.ld").write_text(
        "MEMORY { SMALL (rw) : ORIGIN = 0, LENGTH = 16 \n LARGE (rw) : ORIGIN = 1M, LENGTH = 4K }"
        "SECTIONS { .bss : { *(.bss*) } > SMALL .big : { *(.big) } > LARGE }"
    )
    flags = ("small.onnx", "-t", "cortex-m4", *DATA, "--linker-script", "board.ld")
    assert "region LARGE has 4,096 bytes" in " ".join(cli(*flags).stderr.split())
    assert cli(*flags, "--arena-section", ".big").exit_code == 0
    assert "does not place the section .bog" in cli(*flags, "--arena-section", ".bog").stderr


def test_run_takes_data_or_the_raw_buffer(cli, here):
    port = capsc.load("out").inputs[0]
    x = np.load("data.npz")["x"][:1] / 128 - 1
    q = np.clip(np.rint(x / port["scale"]) + port["zero_point"], -128, 127).astype(np.int8)
    (here / "in.bin").write_bytes(q.transpose(port["perm"]).tobytes())
    figures = json.loads(cli("run", "out", "--input", "in.bin", "--json").stdout)
    assert (
        figures["cycles"] == sum(x["cycles"] for x in figures["layers"]) > figures["instructions"]
    )
    text = cli("run", "out", "--input", "data.npz").stdout
    assert f"largest at index {np.argmax(figures['outputs'][0])}" in text
    assert f"{figures['cycles']:,}, modelled" in text


def test_validate_uses_the_builds_preprocessing(cli, here):
    result = cli("validate", "out", "--data", "data.npz", "--limit", 10, "--json")
    figures = json.loads(result.stdout)
    assert (result.exit_code, result.stderr) == (0, "")
    assert (figures["samples"], figures["mismatches"], figures["float_accuracy"]) == (10, 0, 100)
    assert [layer["name"] for layer in figures["layers"]][-3:] == ["first", "second", "third"]


def test_a_mismatch_names_the_first_layer_that_differs(cli, here):
    reference = onnx.load("out/onnx/integer.onnx")
    operands = next(node.input for node in reference.graph.node if node.name == "second")
    weights = next(t for t in reference.graph.initializer if t.name == operands[1])
    weights.raw_data = weights.raw_data[::-1]
    onnx.save(reference, "out/onnx/integer.onnx")
    result = cli("validate", "out", "--data", "data.npz", "--limit", 4)
    assert result.exit_code == 1
    assert "Sample 0 differs from the reference, first in layer 'second'" in result.stderr
    assert "differs on 4 of" in result.stdout


def test_names_are_neither_markup_nor_escapes(cli, here):
    model = onnx.load("small.onnx")
    model.graph.node[0].name = "net/[/red]:smile:\x1b[2J/Conv"
    onnx.save(model, "odd.onnx")
    result = cli("odd.onnx", "-t", "host", *DATA)
    assert "[/red]:smile:\\x1b[2J" in result.stdout
    assert "[bold]\\x07" in cli("[bold]\a.onnx", "-t", "host").stderr


@pytest.mark.parametrize(
    ("status", "arguments", "message"),
    [
        (2, "small.onnx", "--target"),
        (2, "small.onnx -t z80", "cortex-m4"),
        (2, "small.onnx -t host --name 9", "C identifier"),
        (2, "small.onnx -t host --ram lots", "32K"),
        (2, "small.onnx -t host --size h", "height=96"),
        (2, "valdate out", "Did you mean 'validate'"),
        (1, "missing.onnx -t host", "missing.onnx"),
        (1, "data.npz -t host", "not an ONNX model"),
        (1, "small.onnx -t host --calib scores.npy", "does not fit"),
        (1, "small.onnx -t host --ram 8", "does not fit"),
        (1, "small.onnx -t host -o data.npz", "not a folder"),
        (1, "run . --input data.npz", "not a build folder"),
        (1, "run out --input missing.bin", "missing.bin"),
    ],
)
def test_a_failure_has_a_status_and_a_message_and_changes_nothing(
    cli, here, status, arguments, message
):
    before = contents(here)
    result = cli(*arguments.split())
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr
    assert contents(here) == before


def test_with_json_a_failure_is_json_too(cli, here):
    assert "missing" in json.loads(cli("run", "missing", "--input", "x", "--json").stdout)["error"]


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [(KeyError("oops"), 1, "CAPSC_DEBUG=1"), (KeyboardInterrupt(), 130, "Interrupted")],
)
def test_no_exception_shows_a_traceback(cli, here, monkeypatch, fault, status, message):
    def fail(*_):
        raise fault

    monkeypatch.setattr("capsc.compiler.pipeline.compile_model", fail)
    result = cli("small.onnx", "-t", "host")
    assert (result.exit_code, type(result.exception)) == (status, SystemExit)
    assert message in result.stderr


def test_the_debug_variable_lets_an_exception_through(cli, here, monkeypatch):
    monkeypatch.setenv("CAPSC_DEBUG", "1")
    assert isinstance(cli("missing.onnx", "-t", "host").exception, capsc.CapscError)


def test_sizes_are_read_as_in_a_linker_script():
    sizes = ["100", "64K", "64 kB", "1.5MiB", "0x1b"]
    assert list(map(byte_count, sizes)) == [100, 65536, 65536, 3 << 19, 27]
