"""The product of a recurrent layer, of int8 weights and an int16 state, at 1.2 cycles a MAC.

A weight halfword holds two rows, as 256·w1 + w0. SMLALD takes the word as it is, and SMLAD its
SXTB16, which is w0. Their difference is 256 times the sum for w1, and needs the 64 bits. So a word
of weights takes one SXTB16, and no register to unpack into.

A group's words are two for each pair of columns, then two of multipliers.
"""

from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.backends.api import Variants
from capsc.backends.arm.dsp.recurrent_cells import cells
from capsc.backends.arm.thumb import Function
from capsc.backends.common.recurrent import (
    PRODUCT_ARGUMENTS,
    Product,
    group_count,
    padded_columns,
    pixel_count,
    recurrent_kernel,
)
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.ir.editing import set_op
from capsc.ir.graph import Array
from capsc.ir.ops import QRecurrent
from capsc.ir.plan import Layer, layers_of

_HIDDEN, _WEIGHTS = "r1", "r2"
_VALUES, _WORDS = ("r0", "r3"), (("r4", "r5"), ("r6", "r7"))
_SUMS = (("r8", "r9", "r12"), ("r10", "r11", "lr"))
"""For each pair of rows: the first row's sum, and the low and the high word of the joint sum."""
_MOST_UNROLLED = 16
"""Pairs of columns. Their 550 bytes leave room for the cell in a flash cache of 1 KiB."""
_PAIR_CYCLES = 9.5
"""Half of a run of six loads, two SMLALD, two SXTB16 and two SMLAD."""
_GROUP_CYCLES = 32
"""Clearing, separating, scaling and storing four sums, and the loop."""
_MOST_KEPT_BYTES, _FEWEST_STEPS_TO_KEEP = 4096, 16
"""A matter of policy. Flash that waits 5 cycles for 8 bytes adds 45% to the product's time, and
copying the weights takes as long as one step."""


def recurrent(layer: Layer, op: QRecurrent) -> Variants:
    return recurrent_kernel(layer, op, _product_for(op), cells(op))


def keep_weights_in_ram(integer: ir.Model) -> None:
    """Each step reads every weight once, so a long layer copies some of them out of flash."""
    for layer in layers_of(integer.graph):
        if isinstance(op := layer.op, QRecurrent) and pixel_count(layer) >= _FEWEST_STEPS_TO_KEEP:
            size = _product_for(op).group_bytes(op)
            groups = min(group_count(op), _MOST_KEPT_BYTES // size)
            set_op(layer.node, replace(op, kept_bytes=groups * size))


def _product_for(op: QRecurrent) -> Product:
    pairs = -(-op.units // 2)
    return Product(
        _pack,
        lambda ctx: _product(op.units, pairs).define(ctx, "product"),
        _GROUP_CYCLES + _PAIR_CYCLES * pairs,
    )


def _pack(weights: Array, multipliers: Array) -> Array:
    rows = padded_columns(weights, 2).astype(np.int16)
    paired = 256 * rows[1::2] + rows[0::2]
    return words(paired.reshape(2, -1, 2).transpose(1, 0, 2), multipliers)


def _product(units: int, pairs: int) -> Routine:
    f = Function(
        "recurrent_product_fn",
        f"Multiplies groups of 4 rows of weights by a hidden state of {units} values.",
        PRODUCT_ARGUMENTS,
        {
            "r1 r2": "the hidden state and the weights, advancing",
            "r0 r3": "two values of the hidden state each; between groups, the stack slots",
            "r4-r7": "two weights of two rows each; between groups, the multipliers",
            "r8 r10": "the sums of rows 0 and 2",
            "r9 r12": "the sum of row 0 plus 256 times that of row 1, in 64 bits",
            "r11 lr": "the same for rows 2 and 3",
        },
    )
    rounds = -(-pairs // _MOST_UNROLLED)
    unrolled = pairs if rounds == 1 else pairs // rounds // 2 * 2
    rounds, rest = divmod(pairs, unrolled)
    if rounds > 1:
        f.add("r4", _HIDDEN, 4 * rounds * unrolled)
        f(f"str r4, {f.slot('end of rounds')}")
    group = f.place()
    f(f"str r0, {f.slot('sums')}", f"str r3, {f.slot('groups left')}")
    for first, low, high in _SUMS:
        f(f"mov {first}, #0", f"umull {low}, {high}, {first}, {first}")
    if rounds > 1:
        again = f.place()
        _multiply(f, unrolled)
        f(f"ldr r0, {f.slot('end of rounds')}")
        f.add(_HIDDEN, _HIDDEN, 4 * unrolled)
        f.add(_WEIGHTS, _WEIGHTS, 8 * unrolled)
        f(f"cmp {_HIDDEN}, r0", f"bne {again}b")
        _multiply(f, rest)
        f.add(_HIDDEN, _HIDDEN, -4 * rounds * unrolled)
    else:
        _multiply(f, rest := pairs)
    _finish(f, 8 * rest)
    f("subs r3, r3, #1", f"bne {group}b")
    return f.routine()


def _multiply(f: Function, pairs: int) -> None:
    """Take so many pairs of columns into the sums, and leave the pointers."""
    for start in range(0, pairs, 2):
        block = list(zip(range(start, pairs), _VALUES, _WORDS, strict=False))
        loads = [(values, (_HIDDEN, 4 * pair)) for pair, values, _ in block]
        loads += [
            (w, (_WEIGHTS, 8 * pair + 4 * n)) for pair, _, ws in block for n, w in enumerate(ws)
        ]
        f.load(loads)
        for _, values, both in block:
            for word, (_, low, high) in zip(both, _SUMS, strict=True):
                f(f"smlald {low}, {high}, {word}, {values}", f"sxtb16 {word}, {word}")
            for word, (first, _, _) in zip(both, _SUMS, strict=True):
                f(f"smlad {first}, {word}, {values}, {first}")


def _finish(f: Function, multipliers: int) -> None:
    f.comment("Separate the rows, scale their sums and store them")
    f.load([("r4", (_WEIGHTS, multipliers)), ("r5", (_WEIGHTS, multipliers + 4))])
    f(f"ldr r0, {f.slot('sums')}", f"ldr r3, {f.slot('groups left')}")
    f.add(_WEIGHTS, _WEIGHTS, multipliers + 8)
    for factors, (first, low, high) in zip(("r4", "r5"), _SUMS, strict=True):
        f(f"lsr {low}, {low}, #8", f"orr {low}, {low}, {high}, lsl #24")
        f(f"sub {low}, {low}, {first}, asr #8")
        f(f"smulwb {first}, {first}, {factors}", f"smulwt {low}, {low}, {factors}")
    f("stm r0!, {r8, r9, r10, r11}")
