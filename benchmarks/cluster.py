"""RTL cycles on gap8, with modelled memory: one core against eight, and each layer."""

import click

import capsc
from benchmarks import tables
from benchmarks.cases import CAPSNETS, MLPERF, Case
from benchmarks.speed import profile

PAGE = "pulp.md"
_COLUMNS = ["MACs", "1 core", "8 cores", "Speed-up", "MACs/cycle"]


def _figures(macs: int, one: int | None, eight: int | None) -> list[tables.Cell]:
    assert one and eight
    return [macs or None, one, eight, one / eight, macs / eight or None]


def _measure(case: Case) -> tuple[capsc.Build, capsc.Profile, capsc.Profile]:
    click.echo(f"Measuring {case.name} on gap8", err=True)
    one, eight = (case.compile("gap8", cores=cores) for cores in (1, 8))
    return eight, profile(one), profile(eight)


def main() -> None:
    networks, layers = list[tables.Row](), list[tables.Row]()
    for case in (*CAPSNETS, *MLPERF):
        build, one, eight = _measure(case)
        memory = build.manifest["l1_bytes"], (eight.flash_bytes or 0) + eight.arena_bytes
        networks.append([case.name, *_figures(eight.macs, one.cycles, eight.cycles), *memory])
        for number, (a, b) in enumerate(zip(one.layers, eight.layers, strict=True), 1):
            name = f"{case.name.split()[0]} {number}: {b.op}"
            if case in CAPSNETS:
                layers.append([name, *_figures(b.macs, a.cycles, b.cycles)])
    tables.publish(PAGE, "networks", ["Network", *_COLUMNS, "L1", "L2"], networks)
    tables.publish(PAGE, "layers", ["Layer", *_COLUMNS], layers)
