"""The figures in docs/performance.md still hold. They are the same on every run."""

import os
import subprocess
import sys

import pytest

from benchmarks import cases, speed, speed_tables, tables
from benchmarks.peers import PEERS, Record
from benchmarks.speed_tables import OURS, SMALL, number
from support import ROOT, tool

RUNS = {f"{part}-{run.target}": run for part, runs in speed.RUNS.items() for run in runs}
GUARDED = [
    *((case, run) for case in PEERS for run in ("boards-cortex-m4", "helium-cortex-m55")),
    *((case, "ram-cortex-m4") for case in PEERS),
    *((cases.KEYWORDS, f"boards-cortex-{core}") for core in ("m0plus", "m33", "m7")),
    (cases.KEYWORDS, "rv32-rv32imc"),
    (cases.MNIST, "small-cortex-m4"),
]


@pytest.mark.parametrize(("case", "run"), GUARDED, ids=lambda x: getattr(x, "key", x))
def test_no_figure_has_grown(case, run):
    if not cases.FOLDER.is_dir():
        pytest.skip(f"needs {cases.FOLDER}")
    tool("arm-none-eabi-gcc")
    if run.startswith("helium"):
        tool("qemu-system-arm")
    published, measured = speed_tables.published()[case], speed.measure(case, RUNS[run])
    grown = {
        cell: f"{text}, up from {published[cell]}"
        for cell, text in measured.items()
        if number(text) > 1.02 * number(published[cell])
    }
    assert measured
    assert not grown


def test_code_is_small_and_speed_hardly_depends_on_the_optimization_level():
    for case, cells in speed_tables.published().items():
        assert number(cells["memory", "Code"]) < (24_000 if "CapsNet" in case.name else 48_000)
        assert number(cells["cycles", SMALL]) <= 1.1 * number(cells["cycles", OURS])


def test_the_headline_the_leads_and_the_chart_follow_from_the_measured_cells():
    figures = speed_tables.published()
    for (page, name), text in speed_tables.render(figures).items():
        assert tables.text_at(page, name) == text
    assert (ROOT / "docs/performance.svg").read_text("utf-8") == speed_tables.render_chart(figures)


def test_a_lead_of_under_a_tenth_over_a_measurement_is_a_tie():
    verdicts = [Record(100, "them").verdict(ms) for ms in (50, 90, 92, 100, 101)]
    assert verdicts == ["2.0×", "1.1×", "tie", "tie", "behind"]


def test_every_missing_file_is_named_and_the_manual_says_where_it_comes_from(tmp_path):
    environment = os.environ | {"CAPSC_BENCH_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "benchmarks"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    manual = (ROOT / "docs" / speed.PAGE).read_text("utf-8")
    for path in {path for case in PEERS for path in case.files}:
        assert path.name in result.stderr
        assert path.name in manual
