"""Run the parts that are named, or all of them."""

import importlib

import click

from benchmarks import cases

_PARTS: dict[str, tuple[cases.Case, ...]] = {
    "speed": cases.CAPSNETS + cases.MLPERF,
    "widths": (),
    "recurrent": (),
    "accuracy": cases.CAPSNETS,
    "flash": (cases.MNIST, cases.CIFAR),
    "cluster": cases.CAPSNETS + cases.MLPERF,
}
"""Each module, and the networks that it reads."""


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
def main(parts: tuple[str, ...]) -> None:
    """Measure, print the figures, and rewrite the tables and charts in docs/."""
    cases.check_files(case for part in parts or _PARTS for case in _PARTS[part])
    for part in parts or _PARTS:
        importlib.import_module(f"benchmarks.{part}").main()


main()
