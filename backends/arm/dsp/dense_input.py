"""The pass that widens a dense layer's input to int16, and finds the terms that channels share."""

from typing import NamedTuple

from capsc.backends.arm.thumb import REGISTERS, Function

_PRODUCTS, _INPUT, _SUM, _SCRATCH, _CENTRE, _ROUNDS = "r0", "r1", "r2", "r3", "r12", "lr"
_VALUES = REGISTERS[4:12]
_ROUND_WORDS = len(_VALUES) // 2


class Needs(NamedTuple):
    stores: bool
    """The values go to r3 as int16, padded with a zero to whole words."""
    sums: bool
    """Their total goes to the slot "input sum"."""
    products: bool
    """The total of x0·x1 + x2·x3 over the words goes to the slot "input products"."""


def widen(f: Function, count: int, centre: int, needs: Needs) -> None:
    """Subtract `centre` from `count` int8 values at r1. It keeps r0, and no other register."""
    f.comment("Widen the input")
    sums = needs.sums
    if needs.products:
        f(f"str r0, {f.slot('weights')}", f"mov {_PRODUCTS}, #0")
    rounds, words = divmod(count // 4, _ROUND_WORDS)
    f.set(_CENTRE, (-centre & 0xFFFF) * 0x10001)
    if sums:
        f.set(_SUM, 0)
    if rounds:
        f.set(_ROUNDS, rounds)
        again = f.place()
        _words(f, _ROUND_WORDS, needs)
        f(f"subs {_ROUNDS}, {_ROUNDS}, #1", f"bne {again}b")
    if words:
        _words(f, words, needs)
    for n in range(count % 4):
        f(f"ldrsb r4, [{_INPUT}, #{n}]")
        f.add("r4", "r4", -centre)
        f(f"strh r4, [{_SCRATCH}, #{2 * n}]", *[f"add {_SUM}, {_SUM}, r4"] * sums)
    if count % 2:
        f("mov r4, #0", f"strh r4, [{_SCRATCH}, #{2 * (count % 4)}]")
    if sums:
        f(f"str {_SUM}, {f.slot('input sum')}")
    if needs.products:
        f(f"str {_PRODUCTS}, {f.slot('input products')}", f"ldr r0, {f.slot('weights')}")


def _words(f: Function, count: int, needs: Needs) -> None:
    values = _VALUES[: 2 * count]
    f(f"ldm {_INPUT}!, {{{', '.join(values[1::2])}}}")
    for even, odd in zip(values[0::2], values[1::2], strict=True):
        f(f"sxtab16 {even}, {_CENTRE}, {odd}", f"sxtab16 {odd}, {_CENTRE}, {odd}, ror #8")
        if needs.products:
            f(f"smlad {_PRODUCTS}, {even}, {odd}, {_PRODUCTS}")
    if needs.stores:
        f(f"stm {_SCRATCH}!, {{{', '.join(values)}}}")
    if needs.sums:
        first, *others = values
        f(*(f"sadd16 {first}, {first}, {other}" for other in others))
        f(f"sxtah {_SUM}, {_SUM}, {first}", f"add {_SUM}, {_SUM}, {first}, asr #16")
