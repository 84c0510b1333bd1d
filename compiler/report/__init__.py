"""report.html: one page about a build, with no script and nothing to fetch."""

from collections.abc import Mapping
from typing import Any

import jinja2

from capsc.backends.emit.template_cache import TEMPLATE_CACHE
from capsc.compiler.report.figures import ROW_HEIGHT, arena_map, colour, graph_gutter
from capsc.ir.boards import format_ms
from capsc.ir.plan import Plan
from capsc.runners.manifest import layer_outputs


def render(manifest: Mapping[str, Any], plan: Plan) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("capsc.compiler.report", ""),
        autoescape=True,
        bytecode_cache=TEMPLATE_CACHE,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=_printable,
    )
    environment.filters |= {"colour": colour, "grouped": "{:,}".format, "outputs": layer_outputs}
    environment.filters["milliseconds"] = format_ms
    return environment.get_template("page.html.j2").render(
        build=manifest, graph=graph_gutter(plan), arena=arena_map(plan), row_height=ROW_HEIGHT
    )


def _printable(value: object) -> object:
    """Control and direction characters in a name would reorder or hide the text round it."""
    if type(value) is not str:
        return value
    return "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in value)
