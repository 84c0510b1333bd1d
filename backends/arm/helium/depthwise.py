"""Depthwise convolution, on tiles of eight channels by two pixels.

Products of 16-bit lanes go into 32-bit sums, the even channels apart from the odd ones, so that
narrowing puts them back in order. A block's weights are its biases, its taps and its multipliers.
"""

from typing import ClassVar

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.helium.tiles import (
    INPUTS,
    OUTPUT,
    WEIGHTS,
    Moves,
    SlackIm2col,
    Tiles,
    as_words,
)
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_SUMS = (("q4", "q5"), ("q6", "q7"))
_ZERO_POINT, _LOW, _HIGH, _COUNTER = "r2", "r4", "r6", "r9"
_MOST_TAPS = 12
_LOADS = {1: "vldrb.s16", 2: "vldrh.u16"}
"""By the bytes in a value."""

_TAP_CYCLES = 6
"""A tap of one pixel: its two loads, two multiplies and two adds overlap, at a cycle each."""
_PIXEL_CYCLES, _TILE_CYCLES = 16, 4
"""A pixel's 10 or so instructions to start, requantize and store; a tile's 4 loads of constants."""


def depthwise(layer: Layer, op: QConv) -> Variants:
    if not op.is_depthwise or op.drop:
        return []
    slack = -op.groups % _Taps.LANES * op.input_dtype.itemsize
    return _Taps(SlackIm2col(layer, op, depthwise=True, slack=slack)).kernel()


class _Taps(Tiles):
    LANES = 8
    PAIR_COUNTER = "lr"
    REGISTER_MAP: ClassVar = {
        "r0": "scratch",
        _ZERO_POINT: "the output zero point",
        f"{_LOW} {_HIGH}": "the limits of the clamp",
        _COUNTER: "rounds left in a large window",
        PAIR_COUNTER: "pairs of pixels left",
        "q0 q1": "weights and inputs; then the multipliers",
        "q2 q3": "products",
        " ".join(_SUMS[0]): "the first pixel's sums, of even and of odd channels",
        " ".join(_SUMS[1]): "the second pixel's",
    }

    @property
    def taps(self) -> int:
        return self.op.window[0] * self.op.window[1]

    @property
    def tile_weight_bytes(self) -> int:
        return self.LANES * (4 + self.taps * self.op.weights.itemsize + 4)  # bias, taps, multiplier

    def cycles(self, pixels: int) -> float:
        return pixels * (_TAP_CYCLES * self.taps + _PIXEL_CYCLES) + _TILE_CYCLES

    def pack_weights(self) -> list[Array]:
        def even_then_odd(array: Array) -> Array:
            return self.in_blocks(array).reshape(1, self.blocks, 4, 2).swapaxes(2, 3)

        taps = self.in_blocks(self.im2col.filters().reshape(self.taps, -1).T).swapaxes(2, 3)
        return as_words(even_then_odd(self.op.bias), taps, even_then_odd(self.op.multiplier))

    def begin(self) -> None:
        op = self.op
        for register, value in ((_ZERO_POINT, op.zero_point), (_LOW, op.low), (_HIGH, op.high)):
            self.f.set(register, value)

    def begin_block(self) -> None:
        """No vector register is left for what the tiles share."""

    def tile(self, pixels: int, moves: Moves) -> None:
        f, cell = self.f, self.im2col.inputs * self.im2col.element_bytes
        f.comment("Start from the biases, and accumulate")
        for half in (0, 1):
            f(f"vldrw.u32 {_SUMS[0][half]}, [{WEIGHTS}], #16")
            f(*[f"vmov {_SUMS[1][half]}, {_SUMS[0][half]}"] * (pixels - 1))
        f.repeat(self.taps - 1, lambda n: self._taps(pixels, [cell] * n), _MOST_TAPS, _COUNTER)
        self._taps(pixels, [moves.inputs - (self.taps - 1) * cell])
        f.comment("Requantize and store")
        f.move("vldrw.u32", "q0", WEIGHTS, 16)
        f.move("vldrw.u32", "q1", WEIGHTS, 16 + moves.weights - self.tile_weight_bytes)
        f.interleave(*(self._requantize(*sums) for sums in _SUMS[:pixels]))
        results = [even for even, _ in _SUMS[:pixels]]
        self._clamp(results)
        steps = [self.im2col.output_step] * (pixels - 1)
        for q, step in zip(results, [*steps, moves.output - sum(steps)], strict=True):
            f.move("vstrb.16" if self.op.bits == 8 else "vstrh.16", q, OUTPUT, step, self.ragged)

    def _taps(self, pixels: int, input_steps: list[int]) -> None:
        f, waiting, weight_bytes = self.f, list[str](), self.op.weights.itemsize
        for step in input_steps:
            f.move(_LOADS[weight_bytes], "q0", WEIGHTS, self.LANES * weight_bytes)
            for (even, odd), pointer in zip(_SUMS[:pixels], INPUTS, strict=False):
                f(*waiting)
                f.move(_LOADS[self.im2col.element_bytes], "q1", pointer, step)
                f("vmullb.s16 q2, q0, q1", f"vadd.i32 {even}, {even}, q2", "vmullt.s16 q3, q0, q1")
                waiting = [f"vadd.i32 {odd}, {odd}, q3"]
        f(*waiting)

    def _requantize(self, even: str, odd: str) -> list[str]:
        """Leaves eight int16 results in `even`."""
        f, op = self.f, self.op

        def write() -> None:
            for q, multiplier, half in ((even, "q0", "b"), (odd, "q1", "t")):
                f(*[f"vshl.i32 {q}, {q}, #{op.shift}"] * (op.shift > 0))
                f(f"vrmulh.s32 {q}, {q}, {multiplier}")
                if op.zero_point and op.bits == 16:
                    f(f"vadd.i32 {q}, {q}, {_ZERO_POINT}")
                f(f"vqmovn{half}.s32 {even}, {q}")
            if op.zero_point and op.bits == 8:
                f(f"vqadd.s16 {even}, {even}, {_ZERO_POINT}")

        return f.aside(write)

    def _clamp(self, results: list[str]) -> None:
        f, limits = self.f, np.iinfo(self.op.dtype)
        if (self.op.low, self.op.high) != (limits.min, limits.max):
            for mnemonic, limit in (("vmax", _LOW), ("vmin", _HIGH)):
                f(f"vdup.16 q0, {limit}", *(f"{mnemonic}.s16 {q}, {q}, q0" for q in results))
        elif self.op.bits == 8:
            f(*(f"vqmovnb.s16 {q}, {q}" for q in results))
