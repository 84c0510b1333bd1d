"""The product of a recurrent layer: each VMLADAVA takes 8 weights, widened as they are loaded.

A group's bytes are [8 columns][4 rows][8], then its multipliers.
"""

from capsc.backends.api import Variants
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.arm.helium.recurrent_cells import cells
from capsc.backends.common.recurrent import (
    GROUP,
    PRODUCT_ARGUMENTS,
    VECTOR,
    Product,
    padded_columns,
    recurrent_kernel,
)
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array
from capsc.ir.ops import QRecurrent
from capsc.ir.plan import Layer

_SUMS = ("r4", "r6", "r8", "r10")
_HELD = ("q2", "q3", "q4", "q5", "q6", "q7")
"""A hidden state that fits these stays in them for all the groups."""
_VECTOR_CYCLES = 10
"""Five loads of two cycles each, behind which the four multiplies hide."""
_GROUP_CYCLES = 18
"""Clearing, scaling and storing four sums, and the loop."""


def recurrent(layer: Layer, op: QRecurrent) -> Variants:
    vectors = -(-op.units // VECTOR)
    product = Product(
        _pack,
        lambda ctx: _product(op.units, vectors).define(ctx, "product"),
        _GROUP_CYCLES + _VECTOR_CYCLES * vectors,
    )
    return recurrent_kernel(layer, op, product, cells(op))


def _pack(weights: Array, multipliers: Array) -> Array:
    blocks = padded_columns(weights, VECTOR).reshape(GROUP, -1, VECTOR)
    return words(blocks.transpose(1, 0, 2), multipliers)


def _product(units: int, vectors: int) -> Routine:
    f = VectorFunction(
        "recurrent_product_fn",
        f"Multiplies groups of 4 rows of weights by a hidden state of {units} values.",
        PRODUCT_ARGUMENTS,
        {
            "r0-r3": "the arguments, advancing",
            " ".join(_SUMS): "the sums of the rows",
            "r5 r7": "two multipliers each",
            "lr": "vectors of the hidden state left",
            "q0 q1": "8 weights of a row",
            "q2-q7": "8 values of the hidden state each",
        },
    )

    def multiply(hidden: str, starts: bool = False) -> None:
        for row, total in enumerate(_SUMS):
            f.move("vldrb.s16", f"q{row % 2}", "r2", VECTOR)
            f(f"vmladav{'' if starts else 'a'}.s16 {total}, q{row % 2}, {hidden}")

    def load_and_multiply(starts: bool = False) -> None:
        f.move("vldrh.u16", "q2", "r1", 2 * VECTOR)
        multiply("q2", starts)

    held = _HELD[:vectors] if vectors <= len(_HELD) else ()
    for hidden in held:
        f.move("vldrh.u16", hidden, "r1", 2 * VECTOR)
    with f.loop("r3", "r3"):
        for hidden in held:
            multiply(hidden, starts=hidden == held[0])
        if not held:
            load_and_multiply(starts=True)
            with f.loop(vectors - 1):
                load_and_multiply()
            f.add("r1", "r1", -2 * VECTOR * vectors)
        f.comment("Scale the sums and store them")
        f("ldm r2!, {r5, r7}")
        for total, half, factors in zip(_SUMS, "btbt", ("r5", "r5", "r7", "r7"), strict=True):
            f(f"smulw{half} {total}, {total}, {factors}")
        f(f"stm r0!, {{{', '.join(_SUMS)}}}")
    return f.routine()
