"""Run the parts that are named, or all of them."""

import importlib
import os

import click

from benchmarks import cases, speed

_ALL = cases.CAPSNETS + cases.MLPERF
_MODULES: dict[str, tuple[cases.Case, ...]] = {
    "widths": (),
    "recurrent": (),
    "accuracy": cases.CAPSNETS,
    "flash": (cases.MNIST, cases.CIFAR),
    "cluster": _ALL,
}
"""Each part that is a module of its own, and the networks that it reads."""
_TARGETS = sorted({run.target for runs in speed.RUNS.values() for run in runs})


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["speed", *speed.RUNS, *_MODULES]))
@click.option(
    "-n",
    "--network",
    "networks",
    multiple=True,
    type=click.Choice([case.key for case in _ALL]),
    help="In the parts of `speed`, measure this network alone. Repeat it for several.",
)
@click.option(
    "-t", "--target", "targets", multiple=True, type=click.Choice(_TARGETS), help="Likewise."
)
@click.option(
    "-j",
    "--jobs",
    type=click.IntRange(1),
    default=min(os.cpu_count() or 1, 8),
    help="How many builds of `speed` to measure at once.",
)
def main(
    parts: tuple[str, ...], networks: tuple[str, ...], targets: tuple[str, ...], jobs: int
) -> None:
    """Measure, print the figures, and rewrite the tables and charts in docs/."""
    parts = parts or ("speed", *_MODULES)
    of_speed = [part for part in speed.RUNS if part in parts or "speed" in parts]
    modules = [part for part in _MODULES if part in parts]
    chosen = [case for case in _ALL if of_speed and (not networks or case.key in networks)]
    cases.check_files([*chosen, *(case for part in modules for case in _MODULES[part])])
    if of_speed:
        speed.main(of_speed, chosen, targets, jobs)
    for part in modules:
        importlib.import_module(f"benchmarks.{part}").main()


if __name__ == "__main__":
    main()
