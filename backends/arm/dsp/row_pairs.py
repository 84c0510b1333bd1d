"""The product of int8 weights and one int16 vector, four rows at a time, at 1.2 cycles a MAC.

A weight halfword holds two rows, as 256·w1 + w0. SMLALD takes the word as it is, and SMLAD its
SXTB16, which is w0. Their difference is 256 times the sum for w1, and needs the 64 bits. So a word
of weights takes one SXTB16, and no register to unpack into.

A routine takes its results' address, the vector, the weights and a count of groups of four rows.
"""

from collections.abc import Callable

import numpy as np

from capsc.backends.arm.thumb import Function
from capsc.backends.common.recurrent import padded_columns
from capsc.ir.graph import Array

VECTOR, WEIGHTS = "r1", "r2"
_VALUES, WORDS = ("r0", "r3"), (("r4", "r5"), ("r6", "r7"))
SUMS = (("r8", "r9", "r12"), ("r10", "r11", "lr"))
"""For each pair of rows: the first row's sum, and the low and the high word of the joint sum."""
REGISTER_MAP = {
    "r1 r2": "the vector and the weights, advancing",
    "r0 r3": "two values of the vector each; between groups, the stack slots",
    "r4-r7": "two weights of two rows each; between groups, what scales the sums",
    "r8 r10": "the sums of rows 0 and 2",
    "r9 r12": "the sum of row 0 plus 256 times that of row 1, in 64 bits",
    "r11 lr": "the same for rows 2 and 3",
}
PAIR_CYCLES = 9.5
"""For a pair of columns: half of a run of six loads, two SMLALD, two SXTB16 and two SMLAD."""
_MOST_UNROLLED = 16
"""Pairs of columns. Their 550 bytes leave room for the cell in a flash cache of 1 KiB."""


def paired(weights: Array) -> Array:
    """Four rows of weights above -128, as two words for each pair of columns."""
    rows = padded_columns(weights, 2).astype(np.int16)
    return np.asarray((256 * rows[1::2] + rows[0::2]).reshape(2, -1, 2).transpose(1, 0, 2))


def write_groups(f: Function, pairs: int, finish: Callable[[int], None]) -> None:
    """The loop over groups. `finish` gets the offset from WEIGHTS of the end of the group's.

    It must store the results, move WEIGHTS and r0 on, and load r3 from the slot "groups left".
    """
    rounds = -(-pairs // _MOST_UNROLLED)
    unrolled = pairs if rounds == 1 else pairs // rounds // 2 * 2
    rounds, rest = divmod(pairs, unrolled)
    if rounds > 1:
        f.add("r4", VECTOR, 4 * rounds * unrolled)
        f(f"str r4, {f.slot('end of rounds')}")
    group = f.place()
    f(f"str r0, {f.slot('sums')}", f"str r3, {f.slot('groups left')}")
    for first, low, high in SUMS:
        f(f"mov {first}, #0", f"umull {low}, {high}, {first}, {first}")
    if rounds > 1:
        again = f.place()
        _multiply(f, unrolled)
        f(f"ldr r0, {f.slot('end of rounds')}")
        f.add(VECTOR, VECTOR, 4 * unrolled)
        f.add(WEIGHTS, WEIGHTS, 8 * unrolled)
        f(f"cmp {VECTOR}, r0", f"bne {again}b")
        _multiply(f, rest)
        f.add(VECTOR, VECTOR, -4 * rounds * unrolled)
    else:
        _multiply(f, rest := pairs)
    finish(8 * rest)
    f("subs r3, r3, #1", f"bne {group}b")


def separate(f: Function, first: str, low: str, high: str) -> None:
    """Leave the second row's sum in `low`."""
    f(f"lsr {low}, {low}, #8", f"orr {low}, {low}, {high}, lsl #24")
    f(f"sub {low}, {low}, {first}, asr #8")


def _multiply(f: Function, pairs: int) -> None:
    """Take so many pairs of columns into the sums, and leave the pointers."""
    for start in range(0, pairs, 2):
        block = list(zip(range(start, pairs), _VALUES, WORDS, strict=False))
        loads = [(values, (VECTOR, 4 * pair)) for pair, values, _ in block]
        loads += [
            (w, (WEIGHTS, 8 * pair + 4 * n)) for pair, _, ws in block for n, w in enumerate(ws)
        ]
        f.load(loads)
        for _, values, both in block:
            for word, (_, low, high) in zip(both, SUMS, strict=True):
                f(f"smlald {low}, {high}, {word}, {values}", f"sxtb16 {word}, {word}")
            for word, (first, _, _) in zip(both, SUMS, strict=True):
                f(f"smlad {first}, {word}, {values}, {first}")
