"""Convolution and dense layers, as dot products of 16 bytes at a time.

VMLADAV adds into a core register, and only the eight even ones serve. They hold a tile of four
channels by two pixels, so eight multiplies hide six loads. A block's weights are its four biases,
its four multipliers, and then the four filters a vector at a time.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.helium import rounding
from capsc.backends.arm.helium.tiles import (
    INPUTS,
    OUTPUT,
    WEIGHTS,
    Moves,
    SlackIm2col,
    Tiles,
    as_words,
    nibbles,
)
from capsc.backends.common.im2col import Im2col
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

SUMS = (("r0", "r2", "r4", "r6"), ("r8", "r10", "r12", "lr"))
BIAS, _SPARE = "q4", "r9"

STEP_CYCLES = {2: 16, 1: 11}
"""A vector of the window, by the tile's pixels: 8 multiplies of 2 cycles, which hide the loads;
or 5 loads of 2, which hide all the multiplies but the last."""
PIXEL_CYCLES, _TILE_CYCLES = 12, 6
"""A pixel's 8 or so instructions to gather, requantize and store; the loop round a tile."""


def conv(layer: Layer, op: QConv) -> Variants:
    tight = SlackIm2col(layer, op)
    if op.is_pointwise and tight.depth % 8 == 0:
        products, width = Products(tight), tight.output_width
        return tight.in_place(
            products.multiply_cycles(width),
            lambda: (products.routine({width}, in_place=True), products.pack_weights()[0]),
        )
    aligned = replace(tight, column_multiple=4)
    im2col = aligned if -(-aligned.depth // 16) == -(-tight.depth // 16) else tight
    return Products(replace(im2col, slack=-im2col.depth % 8)).kernel()


class Products(Tiles):
    LANES = 4
    PAIR_COUNTER = "r11"
    REGISTER_MAP: ClassVar = {
        " ".join(SUMS[0]): "the first pixel's 4 sums; r0 is scratch between tiles",
        " ".join(SUMS[1]): "the second pixel's; in a tile of one pixel, lr counts steps",
        _SPARE: "the output zero point, or rounds left in a long window",
        PAIR_COUNTER: "within a block, pairs of pixels left",
        "q0 q1": "each pixel's inputs, then its results",
        "q2 q3": "weights",
        BIAS: "the biases",
        **rounding.REGISTER_MAP,
    }

    def __init__(self, im2col: Im2col) -> None:
        super().__init__(im2col)
        self.depth = im2col.depth + -im2col.depth % 8
        self.steps = -(-self.depth // 16)
        """Vectors in a window. The last may have 8 bytes, which are loaded as halfwords."""
        self.is_4bit = self.op.weight_bits == 4
        self.most_steps = 11 if self.is_4bit else 13
        """The most steps to unroll, which bounds the size of a tile's code."""

    @property
    def tile_weight_bytes(self) -> int:
        return self.depth * (2 if self.is_4bit else 4)

    def cycles(self, pixels: int) -> float:
        return self.steps * STEP_CYCLES[pixels] + PIXEL_CYCLES * pixels + _TILE_CYCLES

    def pack_weights(self) -> list[Array]:
        filters = self.im2col.filters()
        filters = self.in_blocks(np.pad(filters, [(0, 0), (0, self.depth - filters.shape[1])]))
        if self.is_4bit:
            filters = nibbles(filters[:, :, ::2], filters[:, :, 1::2])
        steps = (filters[..., at : at + 16] for at in range(0, self.depth, 16))
        return as_words(self.in_blocks(self.op.bias), self.in_blocks(self.op.multiplier), *steps)

    def begin(self) -> None:
        rounding.hold_limits(self.f, self.op, "r0")
        if self.op.zero_point:
            self.f.set(_SPARE, self.op.zero_point)

    def begin_block(self) -> None:
        self.f(*(f"vldrw.u32 {q}, [{WEIGHTS}], #16" for q in (BIAS, rounding.MULTIPLIER)))

    def tile(self, pixels: int, moves: Moves) -> None:
        f = self.f
        counter = _SPARE if pixels == 2 else "lr"
        f.comment("Accumulate")
        self.accumulate(pixels, moves, counter)
        if self.steps > self.most_steps and counter == _SPARE and self.op.zero_point:
            f.set(_SPARE, self.op.zero_point)
        f.comment("Add the biases, requantize and store")
        f.interleave(*(self._results(pixel) for pixel in range(pixels)))
        store = rounding.store_of(self.op)
        steps = [self.im2col.output_step] * (pixels - 1)
        for pixel, step in enumerate([*steps, moves.output - sum(steps)]):
            f.move(store, f"q{pixel}", OUTPUT, step, self.ragged)

    def accumulate(self, pixels: int, moves: Moves, counter: str) -> None:
        """All steps of a window. A long one loops, and overwrites `counter`."""
        if self.steps <= self.most_steps:
            self.multiply_steps(pixels, range(self.steps), moves)
        else:
            self.multiply_steps(pixels, range(1), moves)
            self.f.repeat(
                self.steps - 2,
                lambda count: self.multiply_steps(pixels, range(1, 1 + count), moves),
                self.most_steps - 2,
                counter,
            )
            self.multiply_steps(pixels, range(self.steps - 1, self.steps), moves)

    def multiply_steps(self, pixels: int, numbers: range, moves: Moves) -> None:
        """The last multiply of a step waits for the first load of the next, to part two loads."""
        f, waiting = self.f, list[str]()
        for number in numbers:
            is_last = number == self.steps - 1
            size = self.depth - 16 * number if is_last else 16
            bits = 128 // size
            load, multiply = f"vldrb.s{bits}", f"vmladav{'a' * (number > 0)}.s{bits}"
            input_step = size + (moves.inputs - self.depth) * is_last
            f.move(load, "q0", INPUTS[0], input_step)
            f(*waiting)
            for channel in range(4):
                q = f"q{2 + channel % 2}"
                ends = is_last and channel == (2 if self.is_4bit else 3)
                weight_step = size + (moves.weights - self.tile_weight_bytes) * ends
                if not self.is_4bit:
                    f.move(load, q, WEIGHTS, weight_step)
                elif channel % 2 == 0:
                    f.move(load, "q3", WEIGHTS, weight_step)
                    f.split_nibbles("q2", "q3", bits)
                products = [f"{multiply} {SUMS[p][channel]}, {q}, q{p}" for p in range(pixels)]
                f(products[0])
                if channel == 0 and pixels == 2:
                    f.move(load, "q1", INPUTS[1], input_step)
                waiting = products[1:]
                f(*waiting * (channel < 3))
        f(*waiting)

    def _results(self, pixel: int) -> list[str]:
        f, op, q = self.f, self.op, f"q{pixel}"

        def write() -> None:
            f.gather(q, SUMS[pixel])
            f(f"vadd.i32 {q}, {q}, {BIAS}")
            rounding.round_sums(f, op, q, _SPARE)

        return f.aside(write)
