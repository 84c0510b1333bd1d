"""Recurrent layers, whose product is in assembly. Their cells are specialised C.

A word holds one column of four rows, as the digits that `Digits` describes. Row r's *running* sum
takes (word >> 8·r) times the state, and so holds the higher rows too. They are cancelled once, at
the end: sum[r] = running[r] - 256 · running[r + 1] - 128 · Σ state, modulo 2^32.
"""

from capsc.backends.api import Variants
from capsc.backends.arm.v6m.thumb1 import HIGH, Function
from capsc.backends.common.recurrent import GROUP, PRODUCT_ARGUMENTS, Product, recurrent_kernel
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.backends.portable.specialized.digits import Digits
from capsc.backends.portable.specialized.recurrent import specialized_cells
from capsc.backends.portable.specialized.source import unrolled_columns
from capsc.ir.ops import QRecurrent
from capsc.ir.plan import Layer

_COLUMN = Digits(GROUP)
_OUTPUT, _STATE, _WEIGHTS, _TERM, _STATE_END, _OFFSET = "r0", "r1", "r2", "r7", "r12", "lr"
_WORDS, _VALUES, _RUNNING = ("r3", "r4"), ("r5", "r6"), HIGH[:GROUP]
_UNROLLED_COLUMNS = 8
"""At most, in a round of the loop, which a conditional branch then spans."""
_COLUMN_CYCLES, _GROUP_CYCLES = 15.5, 85
"""3 shifts, 4 multiplies and adds, 2.5 for the word and its wait, and 2 for the state's value; 19
to cancel, scale and store each row, and 9 to start and loop."""


def recurrent(layer: Layer, op: QRecurrent) -> Variants:
    product = Product(
        lambda weights, multipliers: words(_COLUMN.pack(weights.T), multipliers),
        lambda ctx: _product(op.units).define(ctx, "product"),
        _COLUMN_CYCLES * op.units + _GROUP_CYCLES,
    )
    return recurrent_kernel(layer, op, product, specialized_cells(op))


def _product(units: int) -> Routine:
    f = Function(
        "recurrent_product_fn",
        f"The products of a hidden state of {units} values. A word of weights has a column of "
        f"{GROUP} rows, plus {_COLUMN.offset}. A row's running sum includes the higher rows, "
        "which are cancelled at the end.",
        PRODUCT_ARGUMENTS,
        {
            f"{_OUTPUT} {_STATE} {_WEIGHTS}": "the sums, the state and the weights, advancing",
            " ".join(_WORDS): "two columns of weights; then two pairs of multipliers",
            " ".join(_VALUES): "two values of the state; then a sum, and its multiplier",
            _TERM: "a product",
            " ".join(_RUNNING): "the running sums",
            _STATE_END: "where the loop over the state ends",
            _OFFSET: f"{_COLUMN.offset} times the total of the state",
        },
    )
    rounds, columns, rest = unrolled_columns(units, _UNROLLED_COLUMNS)
    f(f"str {_STATE}, {f.slot('state')}", f"str r3, {f.slot('groups')}")
    _total_of_state(f, units)
    if rounds:
        f.set(_TERM, 2 * rounds * columns)
        f(f"add {_TERM}, {_STATE}", f"mov {_STATE_END}, {_TERM}")
    with f.counted("groups", _TERM):
        f(f"ldr {_STATE}, {f.slot('state')}", f"movs {_TERM}, #0")
        f(*(f"mov {running}, {_TERM}" for running in _RUNNING))
        if rounds:
            with f.loop():
                _multiply(f, columns)
                f(f"cmp {_STATE}, {_STATE_END}")
        _multiply(f, rest)
        _finish(f)
    return f.routine()


def _total_of_state(f: Function, units: int) -> None:
    (offset, total), value = _WORDS, _TERM
    f.comment("The share of the weights' offset, which is the same in every row")
    f.set(offset, 2 * units - 2)
    f.set(total, 0)
    with f.loop("pl"):
        f(f"ldrsh {value}, [{_STATE}, {offset}]", f"add {total}, {value}", f"subs {offset}, #2")
    f(f"lsls {total}, {total}, #{_COLUMN.bits - 1}", f"mov {_OFFSET}, {total}")


def _multiply(f: Function, columns: int) -> None:
    for first in range(0, columns, 2):
        loaded = _WORDS[: columns - first]
        f(f"ldm {_WEIGHTS}!, {{{', '.join(loaded)}}}", f"ldm {_STATE}!, {{{_VALUES[1]}}}")
        f(f"sxth {_VALUES[0]}, {_VALUES[1]}", f"asrs {_VALUES[1]}, {_VALUES[1]}, #16")
        for word, value in zip(loaded, _VALUES, strict=False):
            for row in range(1, GROUP):
                f(f"lsrs {_TERM}, {word}, #{_COLUMN.bits * row}", f"muls {_TERM}, {value}")
                f(f"add {_RUNNING[row]}, {_TERM}")
            f(f"muls {word}, {value}", f"add {_RUNNING[0]}, {word}")


def _finish(f: Function) -> None:
    total, multiplier = _VALUES
    f.comment("Cancel the higher rows and the offset, and scale by each half of the sum")
    f(f"ldm {_WEIGHTS}!, {{{', '.join(_WORDS)}}}", f"mov {_STATE}, {_OFFSET}")
    for row, running in enumerate(_RUNNING):
        f(f"mov {total}, {running}", f"subs {total}, {total}, {_STATE}")
        for higher in _RUNNING[row + 1 : row + 2]:
            f(f"mov {_TERM}, {higher}", f"lsls {_TERM}, {_TERM}, #{_COLUMN.bits}")
            f(f"subs {total}, {total}, {_TERM}")
        pair = _WORDS[row // 2]
        f(f"asrs {multiplier}, {pair}, #16" if row % 2 else f"sxth {multiplier}, {pair}")
        f(f"uxth {_TERM}, {total}", f"muls {_TERM}, {multiplier}", f"asrs {_TERM}, {_TERM}, #16")
        f(f"asrs {total}, {total}, #16", f"muls {total}, {multiplier}", f"add {total}, {_TERM}")
        f(f"stm {_OUTPUT}!, {{{total}}}")
