"""Convolution and dense layers on int16 inputs, as dot products of 8 values at a time.

The tiles and the order of the weights are those of `conv`. A load widens int8 weights at no cost.
A layer that drops bits sums in 64 with VMLALDAV, whose four pairs of registers hold one pixel.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.helium import rounding
from capsc.backends.arm.helium.conv import BIAS, PIXEL_CYCLES, STEP_CYCLES, SUMS, Products
from capsc.backends.arm.helium.tiles import INPUTS, OUTPUT, WEIGHTS, Moves, SlackIm2col, as_words
from capsc.backends.common.im2col import Im2col
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_VECTOR = 8
"""Values in a vector."""
_HIGH_WORDS = ("r5", "r7", "r9", "r11")
"""VMLALDAV keeps a sum's high word in an odd register."""
_PARKED = {"r8": OUTPUT, "r10": "r11"}
"""Where the registers that the high words displace wait."""
_LONG_PIXEL_CYCLES = PIXEL_CYCLES + 14
"""A pixel also takes 4 ASRL, 4 moves to park and fetch registers, and 6 to start its loop."""


def conv(layer: Layer, op: QConv) -> Variants:
    kind = _LongProducts if op.drop else _Products
    tight = SlackIm2col(layer, op)
    if op.is_pointwise and tight.depth % _VECTOR == 0:
        products, width = kind(tight), tight.output_width
        return tight.in_place(
            products.multiply_cycles(width),
            lambda: (products.routine({width}, in_place=True), products.pack_weights()[0]),
        )
    aligned = replace(tight, column_multiple=2)
    im2col = aligned if -(-aligned.depth // _VECTOR) == -(-tight.depth // _VECTOR) else tight
    return kind(replace(im2col, slack=2 * (-im2col.depth % _VECTOR))).kernel()


class _Products(Products):
    def __init__(self, im2col: Im2col) -> None:
        super().__init__(im2col)
        self.steps = self.depth // _VECTOR
        self.weight_vector_bytes = _VECTOR * self.op.weights.itemsize

    @property
    def tile_weight_bytes(self) -> int:
        return self.LANES * self.steps * self.weight_vector_bytes

    def pack_weights(self) -> list[Array]:
        filters = self.im2col.filters()
        filters = self.in_blocks(np.pad(filters, [(0, 0), (0, self.depth - filters.shape[1])]))
        by_step = filters.reshape(*filters.shape[:3], self.steps, _VECTOR).swapaxes(2, 3)
        return as_words(self.in_blocks(self.op.bias), self.in_blocks(self.op.multiplier), by_step)

    def multiply_steps(self, pixels: int, numbers: range, moves: Moves) -> None:
        """The last multiply of a step waits for the first load of the next, to part two loads."""
        f, waiting = self.f, list[str]()
        load = "vldrb.s16" if self.op.weight_bits == 8 else "vldrh.u16"
        for number in numbers:
            is_last = number == self.steps - 1
            input_step = 2 * _VECTOR + (moves.inputs - 2 * self.depth) * is_last
            f.move("vldrh.u16", "q0", INPUTS[0], input_step)
            f(*waiting)
            for channel in range(self.LANES):
                q, ends = f"q{2 + channel % 2}", is_last and channel == self.LANES - 1
                rewind = (moves.weights - self.tile_weight_bytes) * ends
                f.move(load, q, WEIGHTS, self.weight_vector_bytes + rewind)
                first, *waiting = (self._dot(p, channel, number > 0, q) for p in range(pixels))
                f(first)
                if channel == 0 and pixels == 2:
                    f.move("vldrh.u16", "q1", INPUTS[1], input_step)
                f(*waiting * (channel < self.LANES - 1))
        f(*waiting)

    def _dot(self, pixel: int, channel: int, adds: bool, weights: str) -> str:
        return f"vmladav{'a' * adds}.s16 {SUMS[pixel][channel]}, {weights}, q{pixel}"


class _LongProducts(_Products):
    REGISTER_MAP: ClassVar = {
        " ".join(SUMS[0]): "the low words of a pixel's 4 sums; r0 is scratch between tiles",
        " ".join(_HIGH_WORDS): "within a pixel, their high words; r11 also counts pairs of pixels",
        " ".join(_PARKED): f"within a pixel, what {' and '.join(_PARKED.values())} held",
        "r12": "the output zero point",
        "lr": "rounds left in a long window",
        "q0": "inputs, then results",
        "q2 q3": "weights",
        BIAS: "the biases",
        **rounding.REGISTER_MAP,
    }

    def __init__(self, im2col: Im2col) -> None:
        super().__init__(im2col)
        self.most_steps = 6
        """A block has three copies of a pixel's code, and a step takes 36 bytes."""

    def cycles(self, pixels: int) -> float:
        return pixels * (self.steps * STEP_CYCLES[1] + _LONG_PIXEL_CYCLES)

    def begin(self) -> None:
        rounding.hold_limits(self.f, self.op, "r0")
        self.f.set("r12", self.op.zero_point)

    def tile(self, pixels: int, moves: Moves) -> None:
        if pixels == 2:
            first = Moves(0, self.im2col.window_step, self.im2col.output_step)
            self.tile(1, first)
            moves = Moves(moves.weights, moves.inputs - first.inputs, moves.output - first.output)
        f = self.f
        f.comment("Accumulate one pixel")
        f(*(f"mov {spare}, {register}" for spare, register in _PARKED.items()))
        self.accumulate(1, moves, "lr")
        f.comment("Drop the low bits, add the biases, requantize and store")
        for low, high in zip(SUMS[0], _HIGH_WORDS, strict=True):
            f(f"asrl {low}, {high}, #{self.op.drop}")
        f(*(f"mov {register}, {spare}" for spare, register in _PARKED.items()))
        f.gather("q0", SUMS[0])
        f(f"vadd.i32 q0, q0, {BIAS}")
        rounding.round_sums(f, self.op, "q0", "r12")
        f.move(rounding.store_of(self.op), "q0", OUTPUT, moves.output, self.ragged)

    def _dot(self, pixel: int, channel: int, adds: bool, weights: str) -> str:
        return f"vmlaldav{'a' * adds}.s16 {SUMS[0][channel]}, {_HIGH_WORDS[channel]}, {weights}, q0"
