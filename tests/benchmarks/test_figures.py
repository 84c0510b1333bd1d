"""The figures in docs/performance.md still hold. Cycles and RAM are the same on every run."""

import os
import subprocess
import sys

import pytest

from benchmarks import cases, speed, tables
from support import ROOT, tool

SAMPLES = 8
"""Calibration sets scales, on which neither cycles nor RAM depend."""
FRUGAL = "`--optimize ram`"


def assert_within(measured, table, case, column):
    published = int(tables.published(speed.PAGE, table)[case.name][column].replace(",", ""))
    assert measured <= 1.02 * published, f"{table}, {column}: {measured:,}, up from {published:,}"


@pytest.fixture(params=speed.PEERS, ids=lambda case: case.model.stem)
def case(request):
    if not cases.FOLDER.is_dir():
        pytest.skip(f"needs {cases.FOLDER}")
    tool("arm-none-eabi-gcc")
    return request.param


@pytest.mark.parametrize(("optimize", "column"), [("speed", "capsc"), ("ram", FRUGAL)])
def test_cortex_m4_cycles_and_ram_have_not_grown(case, optimize, column):
    build = case.compile("cortex-m4", SAMPLES, optimize=optimize)
    profile = speed.profile(build)
    assert_within(profile.cycles, "cycles", case, column)
    assert_within(profile.ram_bytes, "memory", case, column)
    assert profile.code_bytes < (24_000 if "CapsNet" in case.name else 48_000)
    if optimize == "speed":
        assert speed.profile(build, "-Os").cycles <= 1.1 * profile.cycles


def test_cortex_m55_instructions_and_ram_have_not_grown(case):
    tool("qemu-system-arm")
    profile = speed.profile(case.compile("cortex-m55", SAMPLES))
    assert_within(profile.instructions, "helium", case, "capsc")
    assert_within(profile.ram_bytes, "helium", case, "RAM")


def test_the_tables_quote_the_peers_and_agree_with_each_other():
    cycles, memory = (tables.published(speed.PAGE, name) for name in ("cycles", "memory"))
    headline = tables.published("../README.md", "headline")
    for case, peer in speed.PEERS.items():
        ours, library, theirs = (
            int(cycles[case.name][column].replace(",", ""))
            for column in ("capsc", "`--kernels cmsis-nn`", "Peer")
        )
        activations = f"{peer.activation_bytes:,}"
        assert (theirs, memory[case.name]["Peer's activations"]) == (peer.cycles, activations)
        leads = [f"{other / ours:.1f}×" for other in (theirs, library)]
        row = list(headline[case.name].values())
        assert row[2:] == [*leads, memory[case.name]["capsc"], activations]


def test_every_missing_file_is_named_and_the_manual_says_where_it_comes_from(tmp_path):
    environment = os.environ | {"CAPSC_BENCH_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "benchmarks"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    manual = (ROOT / "docs" / speed.PAGE).read_text("utf-8")
    for path in {path for case in speed.PEERS for path in case.files}:
        assert path.name in result.stderr
        assert path.name in manual
