"""Squash, unrolled for one size of capsule."""

from collections.abc import Iterator

from capsc.backends.api import Variants
from capsc.backends.common.scalar.source import block, function
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable.capsules import squash_kernel
from capsc.ir.ops import QSquash
from capsc.ir.plan import Layer

_LARGEST_SIZE = 32
_SQUARES_IN_A_WORD = 3
"""The square of an int16 is at most 2^30."""
_CAPSULE_CYCLES, _VALUE_CYCLES = 50, 14
"""20 to normalise the sum of squares, 20 to interpolate the gain, and 10 to loop; two loads, two
multiplies and adds, a shift, a test of the range and a store."""


def squash(layer: Layer, op: QSquash) -> Variants:
    if op.size > _LARGEST_SIZE:
        return []

    def routine(ctx: EmitContext) -> str:
        body = [
            "const capsc_gain gain = {table, layer->gain.shift};",
            "const capsc_i16 *s = input;",
            f"{'int8_t' if op.bits == 8 else 'capsc_i16'} *y = output;",
            *block("do", [*_capsule(op)], "while (--count);"),
        ]
        purpose = f"Squashes capsules of {op.size} int16 values to int{op.bits}."
        return function("squash_fn", purpose, body).define(ctx, "squash")

    return squash_kernel(layer, op, _CAPSULE_CYCLES + _VALUE_CYCLES * op.size, routine)


def _capsule(op: QSquash) -> Iterator[str]:
    yield "uint64_t q = 0;"
    for first in range(0, op.size, _SQUARES_IN_A_WORD):
        values = range(op.size)[first : first + _SQUARES_IN_A_WORD]
        yield f"q += {' + '.join(f'(uint32_t)(s[{d}] * s[{d}])' for d in values)};"
    yield "int32_t shift;"
    yield "const int32_t factor = capsc_inline_gain(&gain, q, &shift), half = (1 << shift) >> 1;"
    for d in range(op.size):
        scaled = f"(s[{d}] * factor + half) >> shift"
        yield f"y[{d}] = (int{op.bits}_t)capsc_squash_saturate({scaled}, {op.bits});"
    yield f"s += {op.size}, y += {op.size};"
