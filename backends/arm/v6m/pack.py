"""Filling the im2col buffer: with copies of the input, or with the words X of `pairs`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from capsc.backends.arm.v6m import pairs
from capsc.backends.arm.v6m.thumb1 import Function
from capsc.backends.common.im2col import PACK_ARGUMENTS, Im2col
from capsc.backends.common.routine import Routine
from capsc.ir.graph import Array

_TO, _FROM, _PIXELS, _SKIP, _END = "r0", "r1", "r2", "r3", "r12"
_VALUES = ("r4", "r5", "r6", "r7")
_MASK, _HALVES = _VALUES[2:]
_UNROLL = 4
_PIXEL_CYCLES = 7
"""Moving two pointers on, counting, and a branch that waits for flash."""
_COPY_CYCLES = {4: 1.1, 2: 3, 1: 6}
"""For a byte, by the bytes that one access moves: 4 for a load and a store, less with LDM and STM,
and a share of the loop."""
_WORD_PAIR_CYCLES, _BYTE_PAIR_CYCLES = 3.5, 6.5
"""For a value: a quarter of a load, 7 to unpack, an STM of two, and 2 to loop; or half of two
signed loads with their offsets, 2 to join, a store, and 3 to loop."""


def cycles(im2col: Im2col) -> float:
    """For one input pixel."""
    if im2col.widens:
        each = _BYTE_PAIR_CYCLES if im2col.inputs % 4 else _WORD_PAIR_CYCLES
    else:
        each = _COPY_CYCLES[_access_bytes(im2col)] * im2col.input_bytes
    return _PIXEL_CYCLES + each * im2col.inputs


def channel_order(im2col: Im2col) -> Array:
    """The channel at each place of a packed pixel. Masking a word pairs its bytes 0 and 2."""
    channels = np.arange(im2col.inputs)
    return channels if im2col.inputs % 4 else channels.reshape(-1, 2, 2).swapaxes(1, 2).ravel()


def pack(im2col: Im2col) -> Routine:
    f = Function(
        "conv_pack_fn",
        f"Packs {im2col.inputs}-channel pixels into the im2col buffer"
        f"{', with x0 + 65536 * x1 in each word' * im2col.widens}.",
        PACK_ARGUMENTS,
        {
            f"{_TO} {_FROM}": "the arguments, advancing",
            _PIXELS: "pixels left",
            _SKIP: "bytes from the end of one input pixel to the next",
            " ".join(_VALUES): "values and masks",
            _END: "where the loop over a pixel's channels ends in the input",
        },
    )
    f.advance(_SKIP, -im2col.inputs * im2col.input_bytes, _VALUES[0])
    if not im2col.widens:
        _copy(f, im2col)
    elif im2col.inputs % 4 == 0:
        _pair_words(f, im2col)
    elif im2col.inputs % 2 == 0:
        _pair_bytes(f, im2col, starts_high=False)
    else:
        done = f.label()
        f(f"lsrs {_VALUES[0]}, {_TO}, #2")
        with f.unless("hs"):
            _pair_bytes(f, im2col, starts_high=False)
            f(f"b {done}f")
        f.comment("The cell starts in the upper half of a word, which the row above has begun")
        _pair_bytes(f, im2col, starts_high=True)
        f.place(done)
    return f.routine()


def _access_bytes(im2col: Im2col) -> int:
    return next(size for size in (4, 2, 1) if im2col.inputs * im2col.input_bytes % size == 0)


@contextmanager
def _pixels(f: Function, im2col: Im2col, overshoot: int = 0) -> Iterator[None]:
    """The body moves both pointers past a pixel, and `_TO` by `overshoot` bytes more."""
    with f.loop():
        yield
        cell_bytes = im2col.inputs * im2col.element_bytes
        f.advance(_TO, im2col.column_bytes - cell_bytes - overshoot, _VALUES[0])
        f(f"adds {_FROM}, {_FROM}, {_SKIP}", f"subs {_PIXELS}, #1")


def _repeat(f: Function, count: int, input_bytes: int, body: Callable[[int], None]) -> None:
    """`body(n)` moves n units of so many bytes of input each."""
    rounds, rest = divmod(count, _UNROLL)
    if rounds > 1:
        f.put_number(rounds * _UNROLL * input_bytes, _END, _VALUES[0])
        f(f"add {_END}, {_FROM}")
        with f.loop():
            body(_UNROLL)
            f(f"cmp {_FROM}, {_END}")
    elif rounds:
        body(_UNROLL)
    if rest:
        body(rest)


def _copy(f: Function, im2col: Im2col) -> None:
    size = _access_bytes(im2col)

    def move(count: int) -> None:
        if size == 4:
            registers = ", ".join(_VALUES[:count])
            f(f"ldm {_FROM}!, {{{registers}}}", f"stm {_TO}!, {{{registers}}}")
            return
        width = "b" if size == 1 else "h"
        for at in range(0, count * size, size):
            f(f"ldr{width} r4, [{_FROM}, #{at}]", f"str{width} r4, [{_TO}, #{at}]")
        f(f"adds {_FROM}, #{count * size}", f"adds {_TO}, #{count * size}")

    with _pixels(f, im2col):
        _repeat(f, im2col.inputs * im2col.input_bytes // size, size, move)


def _pair_words(f: Function, im2col: Im2col) -> None:
    def move(count: int) -> None:
        for _ in range(count):
            f(f"ldm {_FROM}!, {{r4}}", "lsrs r5, r4, #8")
            for x in _VALUES[:2]:
                f(f"ands {x}, {_MASK}", f"eors {x}, {_HALVES}", f"subs {x}, {x}, {_HALVES}")
            f(f"stm {_TO}!, {{r4, r5}}")

    pairs.set_masks(f, 8, _MASK, _HALVES)
    with _pixels(f, im2col):
        _repeat(f, im2col.inputs // 4, 4, move)


def _pair_bytes(f: Function, im2col: Im2col, starts_high: bool) -> None:
    whole, ends_low = divmod(im2col.inputs - starts_high, 2)

    def load(register: str, at: int) -> None:
        f(f"ldrb {register}, [{_FROM}, #{at}]", f"sxtb {register}, {register}")

    def move(count: int) -> None:
        for at in range(0, 2 * count, 2):
            load("r4", at)
            load("r5", at + 1)
            f("lsls r5, r5, #16", "adds r4, r4, r5", f"stm {_TO}!, {{r4}}")
        f(f"adds {_FROM}, #{2 * count}")

    with _pixels(f, im2col, overshoot=2 * ends_low):
        if starts_high:
            load("r4", 0)
            f(f"ldrh r5, [{_TO}]", "adds r4, r4, r5", f"strh r4, [{_TO}]")
            f(f"adds {_TO}, #2", f"adds {_FROM}, #1")
        _repeat(f, whole, 2, move)
        if ends_low:
            load("r4", 0)
            f(f"stm {_TO}!, {{r4}}", f"adds {_FROM}, #1")
