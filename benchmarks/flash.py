"""Accuracy against flash: the table and the plot in docs/quantization.md."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import click
import jinja2
import numpy as np

from benchmarks import accuracy, cases, tables
from benchmarks.cases import ROOT, Case
from capsc.compiler.validation.scoring import classify
from capsc.ir.graph import Array

_BUDGETS = {
    cases.MNIST: (None, 195_000, 160_000, 110_000, 70_000),
    cases.CIFAR: (None, 100_000, 80_000, 65_000),
}
_WIDTH, _HEIGHT = 310, 200
_MOST_TICKS = 7
_TEMPLATE = """\
<svg xmlns="http://www.w3.org/2000/svg" width="{{ 380 * panels | length }}" height="290"
     font-family="system-ui, sans-serif" font-size="12" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
{% for name, (source, points, x, y) in panels.items() %}
<g transform="translate({{ 50 + 380 * loop.index0 }} {{ 40 + height }})">
<text y="{{ -18 - height }}" font-size="14" font-weight="bold">{{ name }}: top-1, %</text>
<text x="{{ width // 2 }}" y="38" text-anchor="middle">Flash, thousands of bytes</text>
{% for tick in x.ticks %}
<path d="M{{ x(tick) }} 0v{{ -height }}" stroke="#e4e4e4"/>
<text x="{{ x(tick) }}" y="18" text-anchor="middle">{{ "%g" % (tick / 1000) }}</text>
{% endfor %}
{% for tick in y.ticks %}
<path d="M0 {{ y(tick) }}h{{ width }}" stroke="#e4e4e4"/>
<text x="-8" y="{{ y(tick) }}" dy="4" text-anchor="end">{{ "%g" % tick }}</text>
{% endfor %}
<path d="M0 {{ y(source) }}h{{ width }}" stroke="#ef9a3c" stroke-width="2" stroke-dasharray="5 4"/>
<text x="4" y="{{ y(source) }}" dy="14" fill="#a85a00">float</text>
<polyline points="{% for point in points %}{{ x(point.flash) }},{{ y(point.top1) }} {% endfor %}"
          fill="none" stroke="#1565c0" stroke-width="2"/>
{% for point in points %}
<circle cx="{{ x(point.flash) }}" cy="{{ y(point.top1) }}" r="4" fill="#1565c0"/>
{% endfor %}
</g>
{% endfor %}
</svg>
"""


@dataclass(frozen=True)
class Point:
    flash: int
    cycles: int
    top1: float
    agreement: float
    narrowed: int
    pruned: int


class _Axis:
    """Round ticks that span some values, and the pixel of any value."""

    def __init__(self, values: Sequence[float], pixels: int) -> None:
        low, high = min(values), max(values)
        decade = 10.0 ** math.floor(math.log10((high - low) / _MOST_TICKS))
        step = next(n * decade for n in (1, 2, 5, 10) if n * decade * _MOST_TICKS >= high - low)
        self.ticks = [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]
        self._pixels = pixels

    def __call__(self, value: float) -> float:
        return round(self._pixels * (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]), 1)


def main() -> None:
    curves, rows = {}, []
    for case, budgets in _BUDGETS.items():
        x, labels = case.samples("test")
        wanted = classify(accuracy.floats(case, x))
        points = [_measure(case, budget, x, labels, wanted) for budget in budgets]
        curves[case.name] = _percent(wanted, labels), points
        for budget, point in zip(budgets, points, strict=True):
            name = f"{case.name.split()[0]}, {f'`--flash {budget}`' if budget else 'no budget'}"
            rows.append((name, *vars(point).values()))
    titles = ("Network", "Flash", "Cycles", "Top-1", "Agreement", "4-bit layers", "Inputs pruned")
    tables.publish("quantization.md", "flash", titles, rows)
    (ROOT / "docs/quantization.svg").write_text(render(curves), "utf-8")


def render(curves: Mapping[str, tuple[float, Sequence[Point]]]) -> str:
    """A panel for each network, given its float accuracy and its builds."""
    panels = {}
    for name, (source, points) in curves.items():
        x = _Axis([0, *(point.flash for point in points)], _WIDTH)
        y = _Axis([source, *(point.top1 for point in points)], -_HEIGHT)
        panels[name] = source, points, x, y
    template: jinja2.Template = jinja2.Template(
        _TEMPLATE, trim_blocks=True, keep_trailing_newline=True, autoescape=True
    )
    return template.render(panels=panels, width=_WIDTH, height=_HEIGHT)


def _measure(
    case: Case, budget: int | None, x: Array, labels: Array | None, wanted: Array | None
) -> Point:
    """The Cortex-M4 build gives the costs, and the host runs the test set with its choices."""
    click.echo(f"Fitting {case.name} into {budget or 'any number of'} bytes", err=True)
    build = case.compile("cortex-m4", flash=budget)
    choices, profile = build.manifest["choices"], build.profile(x[:1])
    outputs = np.asarray(case.compile("host", choices=choices).run(x))
    if not np.array_equal(np.asarray(build.run(x[:2])), outputs[:2]):
        raise click.ClickException(f"{case.name}: the Cortex-M4 differs from the host.")
    assert profile.flash_bytes and profile.cycles
    return Point(
        profile.flash_bytes,
        profile.cycles,
        _percent(classify(outputs), labels),
        _percent(classify(outputs), wanted),
        sum(choice["bits"] == 4 for choice in choices.values()),
        sum(choice["pruned"] for choice in choices.values()),
    )


def _percent(classes: Array | None, others: Array | None) -> float:
    return 100 * float(np.mean(classes == others))
