"""Time, RAM and flash on single cores, with capsc's kernels and with CMSIS-NN's.

A `Run` is one way to build a network, and it fills some cells of the manual's tables. The cells
that a command does not measure stay as they are.
"""

import os
import tempfile
from collections.abc import Collection, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np

import capsc
from benchmarks import speed_tables
from benchmarks.cases import ROOT, Case
from benchmarks.speed_tables import FRUGAL, LIBRARY, OURS, PAGE, SMALL, Cells
from capsc import runners
from capsc.compiler import profiling
from capsc.compiler.validation.buffers import Buffer, noise_for
from capsc.ir.boards import BOARDS, format_ms

__all__ = ["CMSIS_NN", "PAGE", "RUNS", "Run", "main", "measure", "profile"]

CMSIS_NN = Path(os.environ.get("CMSIS_NN_DIR") or ROOT / "build/cmsis-nn")
SAMPLES = 8
"""Calibration sets scales, on which neither cycles nor RAM depend."""
_GCC = "arm-none-eabi-gcc"


@dataclass(frozen=True)
class Run:
    target: str
    cells: Mapping[tuple[str, str], str]
    """For a table and a column, the field of the `Profile` that goes there."""
    options: Mapping[str, Any] = field(default_factory=dict)
    board: str | None = None
    """Its milliseconds go in the table of that name, under `column`."""
    column: str = OURS
    compiler: str = _GCC
    optimization: str = "-O3"


def _on_boards(
    column: str, on_m4: Mapping[tuple[str, str], str], options: Mapping[str, Any]
) -> list[Run]:
    """The Cortex-M4's build serves the tables of that core too."""
    return [
        Run(board.target, on_m4 if board.target == "cortex-m4" else {}, options, name, column)
        for name, board in BOARDS.items()
    ]


def _cycles_and_ram(column: str) -> dict[tuple[str, str], str]:
    return {("cycles", column): "cycles", ("memory", column): "ram_bytes"}


_CALLS_LIBRARY = {"kernels": "cmsis-nn", "library": CMSIS_NN}
_FLASH = {("memory", "Code"): "code_bytes", ("memory", "Weights"): "weight_bytes"}
RUNS = {
    "boards": _on_boards(OURS, _cycles_and_ram(OURS) | _FLASH, {}),
    "rv32": [
        Run(
            "rv32imc",
            {("rv32", OURS): "instructions", ("rv32", "RAM"): "ram_bytes"},
            compiler="zig",
        )
    ],
    "ram": [Run("cortex-m4", _cycles_and_ram(FRUGAL), {"optimize": "ram"})],
    "small": [Run("cortex-m4", {("cycles", SMALL): "cycles"}, optimization="-Os")],
    "helium": [
        Run("cortex-m55", {("helium", OURS): "instructions", ("helium", "RAM"): "ram_bytes"}),
    ],
    "cmsis-nn": [
        *_on_boards(LIBRARY, _cycles_and_ram(LIBRARY), _CALLS_LIBRARY),
        Run("cortex-m55", {("helium", LIBRARY): "instructions"}, _CALLS_LIBRARY, compiler="zig"),
    ],
}
"""By the name of a part of the benchmark."""


def _checked_noise(build: capsc.Build) -> dict[str, Any]:
    """One sample, on which the build gives the reference's bytes."""
    rng = np.random.default_rng(0)
    real = {
        port["name"]: (rng.integers(-128, 128, (1, *port["shape"])) - port["zero_point"])
        * port["scale"]
        for port in build.inputs
    }
    if build.validate(real, preprocess="x").mismatches:
        raise click.ClickException(f"{build} differs from its reference.")
    return real


def profile(build: capsc.Build) -> capsc.Profile:
    """One inference on noise, layer by layer, which must give the reference's bytes."""
    return build.profile(_checked_noise(build), preprocess="x")


def measure(case: Case, run: Run) -> Cells:
    """One compile and one link give all of the run's figures."""
    with mock.patch.dict(os.environ, CAPSC_CC=run.compiler):
        build = case.compile(run.target, SAMPLES, **run.options)
        if run.optimization != "-O3":
            return _fill(run, _at_another_level(build, run.optimization))
        noise, cells = _checked_noise(build), Cells()
        if run.cells:
            cells |= _fill(run, build.profile(noise, preprocess="x", by_layer=False))
        if run.board:
            timed = build.profile(noise, preprocess="x", board=run.board, by_layer=False)
            cells[run.board, run.column] = format_ms(timed.ms)
        return cells


def _fill(run: Run, counted: capsc.Profile) -> Cells:
    return {cell: f"{getattr(counted, name):,}" for cell, name in run.cells.items()}


def _at_another_level(build: capsc.Build, optimization: str) -> capsc.Profile:
    inputs = noise_for([Buffer.from_json(port) for port in build.inputs])
    with tempfile.TemporaryDirectory() as folder:
        build.save(folder)
        with runners.load(Path(folder), build.manifest, optimization=optimization) as device:
            return profiling.measure(device, inputs, by_layer=False)


def main(
    parts: Iterable[str], networks: Iterable[Case], targets: Collection[str], jobs: int
) -> None:
    """The manual is rewritten as each figure comes, so that an interrupted run loses none."""
    runs = [run for part in parts for run in RUNS[part] if not targets or run.target in targets]
    with ProcessPoolExecutor(jobs) as pool:
        futures = {pool.submit(measure, case, run): case for case in networks for run in runs}
        try:
            for number, future in enumerate(as_completed(futures), 1):
                case = futures[future]
                cells = future.result()
                figures = "; ".join(f"{', '.join(cell)}: {text}" for cell, text in cells.items())
                click.echo(f"[{number}/{len(futures)}] {case.name}. {figures}", err=True)
                speed_tables.update(case, cells)
        except capsc.CapscError as error:
            raise click.ClickException(f"{case.name}: {error}") from None
        finally:
            pool.shutdown(cancel_futures=True)
    click.echo(speed_tables.summary())
