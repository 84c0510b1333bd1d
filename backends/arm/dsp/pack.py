"""Filling the im2col buffer: int8 pixels, widened once to the int16 pairs that SMLAD takes.

int16 pixels are copied.
"""

from collections.abc import Callable

import numpy as np

from capsc.backends.arm.thumb import LARGEST_OFFSET, Function
from capsc.backends.common.im2col import PACK_ARGUMENTS, Im2col
from capsc.backends.common.routine import Routine
from capsc.ir.graph import Array

SIGNED_LOADS = {1: "ldrsb", 2: "ldrsh"}
"""By the bytes in a value."""
_BATCH = 4
_MOST_UNROLLED = 8

_PIXEL_CYCLES = 6
"""One round of the loop over pixels: two ADD, a SUBS and a taken branch."""
_BYTE_CYCLES = 2.3
"""A channel on its own: LDRSB, STRH, and a quarter for the run of loads."""
_WORD_BYTE_CYCLES = 1.4
"""A channel in a word of four: a quarter of LDR, 2 SXTB16, 2 STR and the run, rounded up."""
_WORD_HALFWORD_CYCLES = 1.15
"""An int16 channel in a word of two: half of LDR, STR and a quarter of the run."""
_SHORT_BYTE_CYCLES = 2.5
"""A channel where pixels go four at a time: LDRSB, STRH, and a quarter of a run and an ADD."""
_COPIED = tuple(f"r{n}" for n in range(2, 12))
_LONG_COPY = 60
"""Words. A shorter copy goes with a tile that is fully unrolled, and needs the code cache."""
_ROUND_CYCLES = 4
"""A SUBS and a taken branch."""

Expansion = Callable[[Function, str, str, str], None]
"""Writes the instructions that make a first and a second word from a source."""


def channel_order(channels: int, input_bytes: int = 1) -> Array:
    """The order in which channels are packed. SXTB16 takes bytes 0 and 2, then bytes 1 and 3."""
    order = np.arange(channels)
    return (
        order if channels % 4 or input_bytes == 2 else order.reshape(-1, 4)[:, [0, 2, 1, 3]].ravel()
    )


def pack_cycles(channels: int, input_bytes: int = 1) -> float:
    """The estimated cycles to pack one pixel."""
    if channels < 4:
        return _PIXEL_CYCLES / 4 + _SHORT_BYTE_CYCLES * channels
    in_words = _WORD_BYTE_CYCLES if input_bytes == 1 else _WORD_HALFWORD_CYCLES
    return _PIXEL_CYCLES + channels * (_BYTE_CYCLES if channels * input_bytes % 4 else in_words)


def pack_input(im2col: Im2col) -> Routine:
    size = im2col.input_bytes
    action = (
        "Widens pixels of {} int8 channels to int16,"
        if size == 1
        else "Copies pixels of {} int16 channels"
    )
    f = Function(
        "conv_pack_fn",
        f"{action.format(im2col.inputs)} into columns of the im2col"
        f" buffer that are {im2col.column_bytes} bytes apart."
        + " Each four channels go in the order 0, 2, 1, 3."
        * (im2col.inputs % 4 == 0 and size == 1),
        PACK_ARGUMENTS,
        {
            "r0 r1": "the column and the pixel, advancing",
            "r2": "pixels left",
            "r3": "bytes to the next pixel",
            "r4-r7 r12": "values",
            "lr": "rounds left in a long pixel, or 3 times r3",
        },
    )
    width = 1 if im2col.inputs * size % 4 else 4 // size  # channels in a load
    units = im2col.inputs // width
    rounds = units // _MOST_UNROLLED if units > 2 * _MOST_UNROLLED else 0
    looped = rounds * _MOST_UNROLLED * width
    if looped:
        f.add("r3", "r3", -looped * size)
    done = f.label()
    if im2col.inputs < 4 and 4 * im2col.column_bytes <= LARGEST_OFFSET:
        _four_pixels_at_a_time(f, im2col, done)
    f.comment("One pixel at a time")
    pixel = f.place()
    if looped:
        f.set("lr", rounds)
        again = f.place()
        _widen(f, _MOST_UNROLLED, width, size)
        f.add("r1", "r1", _MOST_UNROLLED * width * size)
        f.add("r0", "r0", 2 * _MOST_UNROLLED * width)
        f("subs lr, lr, #1", f"bne {again}b")
    _widen(f, units - rounds * _MOST_UNROLLED, width, size)
    f.add("r0", "r0", im2col.column_bytes - 2 * looped)
    f("add r1, r1, r3", "subs r2, r2, #1", f"bne {pixel}b")
    f.place(done)
    return f.routine()


def _four_pixels_at_a_time(f: Function, im2col: Im2col, done: int) -> None:
    """An image's own pixels are so small that a loop round each would take most of the time."""
    rest, spare = f.label(), ("r4", "r5", "r6", "r12")
    size = im2col.input_bytes
    f.comment("Four pixels at a time")
    f("subs r2, r2, #4", f"blo {rest}f", "add lr, r3, r3, lsl #1")
    again = f.place()
    for channel in range(im2col.inputs):
        steps = ("", ", r3", ", r3, lsl #1", ", lr")
        f(*(f"{SIGNED_LOADS[size]} {x}, [r1{step}]" for x, step in zip(spare, steps, strict=True)))
        for pixel, x in enumerate(spare):
            f(f"strh {x}, [r0, #{pixel * im2col.column_bytes + 2 * channel}]")
        f.add("r1", "r1", size if channel < im2col.inputs - 1 else -channel * size)
    f.add("r0", "r0", 4 * im2col.column_bytes)
    f("add r1, r1, r3, lsl #2", "subs r2, r2, #4", f"bhs {again}b")
    f.place(rest)
    f("adds r2, r2, #4", f"beq {done}f")


def _widen(f: Function, units: int, width: int, size: int) -> None:
    """Pack `units` loads of `width` channels, which have `size` bytes each."""
    addresses = [("r1", unit * width * size) for unit in range(units)]
    spare = [f"r{4 + n}" for n in range(_BATCH)]
    for unit, x in enumerate(
        f.stream(addresses, spare, "ldr" if width > 1 else SIGNED_LOADS[size])
    ):
        if width == 4:
            widen(f, "r12", x, x)
            f(f"str r12, [r0, #{8 * unit}]", f"str {x}, [r0, #{8 * unit + 4}]")
        else:
            f(f"{'str' if width == 2 else 'strh'} {x}, [r0, #{2 * width * unit}]")


def widen(f: Function, first: str, second: str, source: str) -> None:
    """From four bytes to the halfwords 0 and 2, and 1 and 3. `source` may be `second`."""
    f(f"sxtb16 {first}, {source}", f"sxtb16 {second}, {source}, ror #8")


def copy_words(
    f: Function, source: str, target: str, count: int, expand: Expansion | None = None
) -> None:
    """Copy or expand `count` words, through r2-r11 and with lr counting. Both pointers advance."""
    batch, batches = _copy_batch(count, bool(expand))

    def move(size: int) -> None:
        stored = _COPIED[: 2 * size if expand else size]
        loaded = stored[1::2] if expand else stored
        f(_transfer("ldm", source, loaded))
        if expand:
            for first, second in zip(stored[0::2], loaded, strict=True):
                expand(f, first, second, second)
        f(_transfer("stm", target, stored))

    rounds = count // (batch * batches)
    if rounds > 1:
        f.set("lr", rounds)
        again = f.place()
        for _ in range(batches):
            move(batch)
        f("subs lr, lr, #1", f"bne {again}b")
        count %= batch * batches
    for done in range(0, count, batch):
        move(min(batch, count - done))


def copy_cycles(count: int, expansion_cycles: int = 0) -> float:
    """For `copy_words`. LDM and STM each take a cycle, and one more for each word."""
    batch, batches = _copy_batch(count, expansion_cycles > 0)
    word = 3 + expansion_cycles if expansion_cycles else 2
    return count * (word + (2 + _ROUND_CYCLES / batches) / batch)


def _copy_batch(count: int, expands: bool) -> tuple[int, int]:
    """The words in one LDM, and the LDMs in a round. Code is shortest if no words are left over."""
    if not expands:
        return len(_COPIED), 2 if count > _LONG_COPY else 1
    return next((n for n in (5, 4, 3) if count % n == 0), 4), 1


def _transfer(mnemonic: str, pointer: str, registers: tuple[str, ...]) -> str:
    if len(registers) == 1:  # Thumb-2 has no LDM or STM of one register
        return f"{mnemonic[:2]}r {registers[0]}, [{pointer}], #4"
    return f"{mnemonic} {pointer}!, {{{', '.join(registers)}}}"
