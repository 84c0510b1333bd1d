"""Cycles, RAM and flash on Cortex-M, with CMSIS-NN measured in the same run."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import click
import numpy as np

import capsc
from benchmarks import cases, chart, tables
from benchmarks.cases import ROOT, Case
from capsc import runners
from capsc.compiler import profiling

PAGE = "performance.md"
CMSIS_NN = Path(os.environ.get("CMSIS_NN_DIR") or ROOT / "build/cmsis-nn")


@dataclass(frozen=True)
class Peer:
    """The best figures known for the same network, as docs/performance.md describes them."""

    cycles: int
    activation_bytes: int
    """With no stack, and none of an interpreter's own structures."""
    m55_instructions: int | None = None


PEERS = {
    cases.MNIST: Peer(21_827_260, 107_648),
    cases.SNORB: Peer(37_725_782, 128_896),
    cases.CIFAR: Peer(27_860_946, 90_880),
    cases.IMAGES: Peer(36_631_959, 49_152, 4_507_875),
    cases.KEYWORDS: Peer(9_258_190, 16_000, 1_720_750),
    cases.WAKE_WORDS: Peer(29_423_923, 73_728, 6_125_625),
    cases.ANOMALIES: Peer(719_394, 768, 60_594),
}


def profile(build: capsc.Build, optimization: str = "-O3") -> capsc.Profile:
    """One inference on noise, which must give the reference's bytes."""
    rng = np.random.default_rng(0)
    stored = [rng.integers(-128, 128, (1, *port["shape"])) for port in build.inputs]
    real = {
        port["name"]: (x - port["zero_point"]) * port["scale"]
        for port, x in zip(build.inputs, stored, strict=True)
    }
    if optimization == "-O3":
        if build.validate(real, preprocess="x").mismatches:
            raise click.ClickException(f"{build} differs from its reference.")
        return build.profile(real, preprocess="x")
    with tempfile.TemporaryDirectory() as folder:
        build.save(folder)
        with runners.load(Path(folder), build.manifest, optimization=optimization) as device:
            return profiling.measure(device, [x.astype(np.int8).tobytes() for x in stored])


def _measure(case: Case) -> dict[str, capsc.Profile]:
    click.echo(f"Measuring {case.name}", err=True)
    library = {"kernels": "cmsis-nn", "library": CMSIS_NN}
    build = case.compile("cortex-m4")
    return {
        "m4": profile(build),
        "small": profile(build, "-Os"),
        "ram": profile(case.compile("cortex-m4", optimize="ram")),
        "m4 library": profile(case.compile("cortex-m4", None, **library)),
        "m55": profile(case.compile("cortex-m55")),
        "m55 library": _by_clang(case.compile("cortex-m55", None, **library)),
    }


def _by_clang(build: capsc.Build) -> capsc.Profile:
    with mock.patch.dict(os.environ, CAPSC_CC="zig"):
        return profile(build)


def main() -> None:
    cycles, memory, helium, headline, bars = [], [], [], [], {}
    for case, peer in PEERS.items():
        got = _measure(case)
        ours, frugal, library = got["m4"], got["ram"], got["m4 library"]
        assert ours.cycles and library.cycles
        lead = f"{peer.cycles / ours.cycles:.1f}×"
        variants = got["small"].cycles, frugal.cycles, library.cycles
        cycles.append((case.name, ours.cycles, *variants, peer.cycles, lead))
        rams = ours.ram_bytes, frugal.ram_bytes, library.ram_bytes, peer.activation_bytes
        memory.append((case.name, *rams, ours.code_bytes, ours.weight_bytes))
        counts = got["m55"].instructions, got["m55 library"].instructions, peer.m55_instructions
        helium.append((case.name, *counts, got["m55"].ram_bytes))
        leads = lead, f"{library.cycles / ours.cycles:.1f}×"
        millions = f"{ours.cycles / 1e6:#.3g} M"
        headline.append((case.name, millions, *leads, ours.ram_bytes, peer.activation_bytes))
        bars[case.name] = ours.cycles, library.cycles, peer.cycles
    frugal_title, library_title = "`--optimize ram`", "`--kernels cmsis-nn`"
    titles = ("Network", "capsc", "at `-Os`", frugal_title, library_title, "Peer", "Lead")
    tables.publish(PAGE, "cycles", titles, cycles)
    sizes = (
        "Network",
        "capsc",
        frugal_title,
        library_title,
        "Peer's activations",
        "Code",
        "Weights",
    )
    tables.publish(PAGE, "memory", sizes, memory)
    tables.publish(PAGE, "helium", ("Network", "capsc", library_title, "Peer", "RAM"), helium)
    short = (
        "On Cortex-M4",
        "Cycles",
        "Lead over the peer",
        "Kernels alone",
        "RAM, bytes",
        "The peer's activations",
    )
    tables.publish("../README.md", "headline", short, headline)
    svg = chart.render("Modelled Cortex-M4 cycles", ("capsc", "--kernels cmsis-nn", "Peer"), bars)
    (ROOT / "docs/performance.svg").write_text(svg, "utf-8")
    click.echo(f"Modelled cycles and counted instructions; C built by {ours.compiler}.\n")
