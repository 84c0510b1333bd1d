"""The flags that several commands share.

Each reaches the Python API under its own name, and from there the field of that name in
`ImportOptions` or `Settings`. So a new flag is one entry here.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any, get_args

import click
from click.shell_completion import CompletionItem

from capsc.ir.boards import BOARDS
from capsc.ir.targets import TARGETS, Kernels

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(path_type=Path, readable=False)

_SIZE = re.compile(r"(?i)\s*(0x[0-9a-f]{1,16}|\d{1,16}(?:\.\d+)?)\s*(?:([km])i?)?b?\s*")


def byte_count(text: str) -> int:
    """As in a linker script, K is 1024 and M is 1024 K."""
    match = _SIZE.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a size such as 32768, 32K or 1M.")
    number, unit = match[1].lower(), (match[2] or " ").lower()
    return int((int(number, 16) if "x" in number else float(number)) * 1024 ** " km".index(unit))


def _sizes(_context: click.Context, _flag: click.Parameter, given: list[str]) -> dict[str, int]:
    pairs = [text.rpartition("=") for text in given]
    if not all(name and size.isdecimal() and int(size) for name, _, size in pairs):
        raise click.BadParameter("give a name and a positive size, as in height=96.")
    return {name: int(size) for name, _, size in pairs}


def _by_input(example: str, parse: Callable[[str], Any]) -> Callable[..., dict[str, list[Any]]]:
    """A callback for a flag that gives an input a list, with commas between."""

    def callback(_context: click.Context, _flag: click.Parameter, given: list[str]) -> Any:
        pairs = [text.rpartition("=") for text in given]
        with suppress(ValueError):
            if all(name for name, _, _ in pairs):
                return {name: [*map(parse, items.split(","))] for name, _, items in pairs}
        raise click.BadParameter(f"give an input's name and numbers, as in {example}.")

    return callback


def _number(text: str) -> int | float:
    text = {"false": "0", "true": "1"}.get(text.strip().lower(), text)
    return int(text) if text.strip().lstrip("+-").isdecimal() else float(text)


def _unless_implied(context: click.Context, flag: click.Parameter, given: str | None) -> str | None:
    if given is None and not isinstance(context.params.get("board"), str):
        raise click.MissingParameter("Give it, or a --board", context, flag)
    return given


def _boards_or_files(
    _context: click.Context, _flag: click.Parameter, begun: str
) -> list[CompletionItem]:
    names = [CompletionItem(name) for name in BOARDS if name.startswith(begun.lower())]
    return names or [CompletionItem(begun, "file")]


def _together(*decorators: Decorator) -> Decorator:
    return lambda command: reduce(lambda result, each: each(result), reversed(decorators), command)


_reading = _together(
    click.option(
        "--classes", metavar="A,B,C", help="The names of the classes, in the model's order."
    ),
    click.option(
        "--hop",
        type=click.IntRange(1),
        metavar="N",
        help="The step between the windows of a recording.  [default: a whole window]",
    ),
    click.option(
        "--resize",
        metavar="METHOD",
        help="How to fit images: stretch, crop or pad, and any filter.",
    ),
)

model = _together(
    click.argument("model", type=PATH),
    click.option("--calib", type=PATH, metavar="DATA", help="Typical inputs, for calibration."),
    click.option(
        "--preprocess", metavar="EXPR", help="How stored data becomes model input, such as x/255."
    ),
    _reading,
    click.option(
        "--output",
        "outputs",
        multiple=True,
        metavar="TENSOR",
        help="End the model at this tensor or Keras layer. Repeat it for several outputs.",
    ),
    click.option(
        "--size",
        "sizes",
        multiple=True,
        metavar="NAME=N",
        callback=_sizes,
        help="Fix a symbolic input dimension.",
    ),
    click.option(
        "--shape",
        "shapes",
        multiple=True,
        metavar="INPUT=N,N",
        callback=_by_input("audio=1,576", int),
        help="Fix an input's whole shape.",
    ),
    click.option(
        "--constant",
        "constants",
        multiple=True,
        metavar="INPUT=VALUE",
        callback=_by_input("rate=16000", _number),
        help="Replace an input by a value.",
    ),
    click.option(
        "--state",
        multiple=True,
        metavar="INPUT=OUTPUT",
        help="Keep this output as that input's value in the next run, starting from zeros.",
    ),
    click.option("--stateless", is_flag=True, help="Clear the model's state before every run."),
    click.option(
        "--custom-objects", type=PATH, metavar="FILE.py", help="A Keras model's custom layers."
    ),
    click.option("--allow-code", is_flag=True, help="Let code stored in the model file run."),
)

predicted_board = click.option(
    "--board",
    metavar="NAME",
    is_eager=True,  # so that -t can see it
    shell_complete=_boards_or_files,
    help="Predict the time on this board: one that `capsc targets` lists, or a board file.",
)

settings = _together(
    click.option(
        "-t",
        "--target",
        type=click.Choice(list(TARGETS), case_sensitive=False),
        metavar="TARGET",
        callback=_unless_implied,
        help="The processor. `capsc targets` lists them.  [required, unless --board implies it]",
    ),
    predicted_board,
    click.option("--name", metavar="NAME", help="The prefix of C names.  [default: model]"),
    click.option(
        "--quant",
        type=click.Choice(["affine", "pow2"]),
        help="Per-channel multipliers, or shifts alone.  [default: affine]",
    ),
    click.option(
        "--activations",
        type=click.Choice(["auto", "8", "16"]),
        help="Bits between layers. auto gives 16 only where 8 lose the signal.  [default: auto]",
    ),
    click.option(
        "--kernels",
        type=click.Choice(get_args(Kernels)),
        help="portable is plain C99. The last two are libraries.  [default: native]",
    ),
    click.option(
        "--input-type",
        type=click.Choice(["int8", "uint8", "int16", "float32"]),
        help="The C takes the data as it is stored, in this type, and does --preprocess itself.",
    ),
    click.option(
        "--output-type",
        type=click.Choice(["int8", "int16", "float32"]),
        help="The type of the output buffers.  [default: int8]",
    ),
    click.option(
        "--slide",
        type=click.IntRange(1),
        metavar="N",
        help="Take only the newest N frames of the input's window, and keep the rest as state.",
    ),
    click.option(
        "--slide-axis", type=int, metavar="AXIS", help="The input's time axis.  [default: found]"
    ),
    click.option("--cores", type=int, metavar="N", help="Of a cluster.  [default: all]"),
    click.option(
        "--optimize", type=click.Choice(["speed", "ram"]), help="What to favour.  [default: speed]"
    ),
    click.option("--ram", type=byte_count, metavar="SIZE", help="The RAM budget, such as 64K."),
    click.option(
        "--flash",
        type=byte_count,
        metavar="SIZE",
        help="The budget for code and weights. To meet it, weights are narrowed and pruned.",
    ),
    click.option(
        "--choices", type=PATH, metavar="FILE", help="Take widths and pruning from a choices.json."
    ),
    click.option(
        "--linker-script", type=PATH, metavar="FILE", help="Take the budgets from a GNU ld script."
    ),
    click.option("--arena-section", metavar="NAME", help="The linker section for the arena."),
    click.option("--weights-section", metavar="NAME", help="The linker section for the weights."),
)

build = _together(
    click.argument("folder", type=PATH, metavar="DIR"),
    click.option(
        "--preprocess", metavar="EXPR", help="Use this in place of the build's own expression."
    ),
    _reading,
)

library = click.option(
    "--library",
    type=PATH,
    metavar="FOLDER",
    help="Your copy of the library that --kernels names.",
)

serial_board = _together(
    click.option("--port", metavar="PORT", help="Use the board on this serial port."),
    click.option(
        "--baud",
        type=click.IntRange(1),
        default=115200,
        metavar="N",
        show_default=True,
        help="The port's speed.",
    ),
    click.option(
        "--timeout",
        type=click.FloatRange(0, 3600, min_open=True),
        default=10,
        metavar="SECONDS",
        show_default=True,
        help="How long the board may take for one inference.",
    ),
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON alone on stdout.")
