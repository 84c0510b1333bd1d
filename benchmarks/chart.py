"""Panels of bar charts, as SVG."""

from collections.abc import Callable, Mapping, Sequence

import jinja2

_COLOURS = "#1565c0", "#757575", "#ef9a3c"
_TEMPLATE = """\
{% set group_height, bar_height, longest_bar = 46, 12, 220 %}
{% set panel_height = 36 + group_height * (panels.values() | first | length) %}
<svg xmlns="http://www.w3.org/2000/svg" width="820"
     height="{{ 60 + panel_height * ((panels | length + 1) // 2) }}"
     font-family="system-ui, sans-serif" font-size="11" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="22" font-size="14" font-weight="bold">{{ title }}</text>
<text x="808" y="22" text-anchor="end">Each group of bars has its own scale.</text>
{% for name in series %}
<rect x="{{ 12 + 220 * loop.index0 }}" y="34" width="12" height="12"
      fill="{{ colours[loop.index0] }}"/>
<text x="{{ 30 + 220 * loop.index0 }}" y="44">{{ name }}</text>
{% endfor %}
{% for heading, groups in panels.items() %}
{% set column, row = loop.index0 % 2, loop.index0 // 2 %}
<g transform="translate({{ 410 * column }} {{ 60 + panel_height * row }})">
<text x="12" y="16" font-size="12" font-weight="bold">{{ heading }}</text>
{% for name, labels in groups.items() %}
{% set largest = labels | map("value") | max or 1 %}
<g transform="translate(135 {{ 28 + group_height * loop.index0 }})">
<text x="-8" y="22" text-anchor="end">{{ name }}</text>
{% set bars = labels | zip(colours) | selectattr(0) | list %}
{% for label, colour in bars %}
{% set length = (longest_bar * (label | value) / largest) | round(1) %}
{% set y = bar_height * loop.index0 + bar_height * (labels | length - bars | length) // 2 %}
<rect y="{{ y }}" width="{{ length }}" height="{{ bar_height - 1 }}" fill="{{ colour }}"/>
<text x="{{ (length + 5) | round(1) }}" y="{{ y + 10 }}">{{ label }}</text>
{% endfor %}
</g>
{% endfor %}
</g>
{% endfor %}
</svg>
"""


def render(
    title: str,
    series: Sequence[str],
    panels: Mapping[str, Mapping[str, Sequence[str]]],
    value: Callable[[str], float],
) -> str:
    """Each panel has a group of bars for each name, and each group a label for each series.

    `value` gives a bar's length from its label. An empty label has no bar.
    """
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True, autoescape=True)
    environment.filters |= {"value": value, "zip": zip}
    template = environment.from_string(_TEMPLATE)
    return template.render(title=title, series=series, panels=panels, colours=_COLOURS)
