"""A `capsc_cl_multiply_fn`, in assembly: blocks of filters times the windows of some pixels.

Sixteen sums stay in registers. For each word of a window, that takes 8 loads and 16 dot products.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capsc.backends.riscv.pulp.assembly import Routine, is_immediate
from capsc.ir.ops import QConv, RequantizingOp

BLOCK = 4
"""Output channels, and also pixels, that are computed together."""
LONGEST_UNROLLED = 3
"""Words. More make a hardware loop."""

_FIELDS = "window output remaining columns wrap step weights weights_end count cursor rows"
_JOB = {name: 4 * number for number, name in enumerate(_FIELDS.split())}
"""The offsets in a `capsc_cl_product`."""

Level = tuple[int, int]
"""A loop over a window: its count, and the bytes from one turn's start to the next one's."""


def doubles_multipliers(op: RequantizingOp) -> bool:
    """Then the upper word of a product keeps the bit that rounds it."""
    return bool(np.abs(op.multiplier.astype(np.int64)).max() < 1 << 30)


@dataclass(frozen=True)
class Walk:
    levels: tuple[Level, ...]
    """From the innermost. None has a count of 1."""
    pixel_step: int


def multiply(op: QConv, walk: Walk, pixels: int, channels: int) -> str:
    """For groups of `pixels` pixels, and the first `channels` of each block."""
    return _Writer(op, walk, pixels, channels).write()


class _Writer:
    def __init__(self, op: QConv, walk: Walk, pixels: int, channels: int) -> None:
        self.op, self.walk, self.code = op, walk, Routine(1)
        (self.job,), (self.w,) = self.code.arguments, self.code.registers(1)
        self.x, self.spare = self.code.registers(pixels), self.code.registers(6)
        self.sums = [self.code.registers(pixels) for _ in range(channels)]

    def write(self) -> str:
        code, (a, b, c, *_) = self.code, self.spare
        code.label(1)
        self._find_windows()
        code.label(2)
        for number, sums in enumerate(self.sums):
            code.emit(*(f"lw {each}, {4 * number}({self.w})" for each in sums))
        code.emit(f"addi {self.w}, {self.w}, {4 * BLOCK}")
        self._window(self.walk.levels, BLOCK if self.op.is_depthwise else 0)
        self._requantize()
        self._store()
        self._get(step=a, output=b, count=c)
        code.emit(f"slli {a}, {a}, {len(self.x) // 2}", f"add {b}, {b}, {a}", f"addi {c}, {c}, -1")
        self._put(output=b, count=c)
        code.emit(f"bnez {c}, 1b")
        return code.text()

    def _get(self, **fields: str) -> None:
        self.code.emit(*(f"lw {to}, {_JOB[name]}({self.job})" for name, to in fields.items()))

    def _put(self, **fields: str) -> None:
        self.code.emit(*(f"sw {value}, {_JOB[name]}({self.job})" for name, value in fields.items()))

    def _find_windows(self) -> None:
        code, (window, remaining, output, spare, *_) = self.code, self.spare
        self._get(window=window, remaining=remaining, output=output, weights=self.w)
        for x in self.x:
            code.emit(f"mv {x}, {window}", f"addi {remaining}, {remaining}, -1")
            code.advance([window], self.walk.pixel_step, spare)
            code.emit(f"bnez {remaining}, 3f")
            self._get(wrap=spare, columns=remaining)
            code.emit(f"add {window}, {window}, {spare}")
            code.label(3)
        self._put(window=window, remaining=remaining, cursor=output)

    def _window(self, levels: Sequence[Level], then: int) -> None:
        """Go through these loops, and leave the pointers `then` bytes beyond where they began."""
        code, counter = self.code, self.spare[0]
        if not levels:
            return self._word(then)
        *inner, (count, step) = levels
        if not inner and count <= LONGEST_UNROLLED:
            for _ in range(count - 1):
                self._word(step)
            return self._word(then - (count - 1) * step)
        code.constant(counter, count)
        depth = sum(n > 0 or each[0] > LONGEST_UNROLLED for n, each in enumerate(inner))
        if depth < 2:
            with code.loop(depth, counter):
                self._window(inner, step)
                code.emit(*["nop"] * (2 * depth))  # two loops must not end together
        else:
            code.label(4)
            self._put(rows=counter)
            self._window(inner, step)
            self._get(rows=counter)
            code.emit(f"addi {counter}, {counter}, -1", f"bnez {counter}, 4b")
        return code.advance(self.x, then - count * step, counter)

    def _word(self, step: int) -> None:
        code, (first, second, *inputs) = self.code, self.spare
        is_packed = self.op.weight_bits == 4 and not self.op.is_depthwise
        code.load(second if is_packed else first, self.w)
        for to, x in zip(inputs, self.x, strict=False):
            code.load(to, x, step if is_immediate(step) else 0)
        for channel in range(BLOCK):
            weights, other = (second, first) if channel % 2 else (first, second)
            if is_packed and channel % 2 == 0:
                if channel:
                    code.load(second, self.w)
                code.unpack(first, second)
            elif not is_packed and channel + 1 < BLOCK:
                code.load(other, self.w)
            for sums in self.sums[channel : channel + 1]:
                for total, x in zip(sums, inputs, strict=False):
                    code.xpulp("pv.sdotsp.b", total, weights, x)
        if not is_immediate(step):
            code.advance(self.x, step, first)

    def _requantize(self) -> None:
        """Leave each sum rescaled, or twice that and not yet rounded."""
        code, op, (*factors, low, _) = self.code, self.op, self.spare
        for each in factors:
            code.load(each, self.w)
        for factor, sums in zip(factors, self.sums, strict=False):
            for total in sums:
                if op.shift:
                    code.emit(f"slli {total}, {total}, {op.shift}")
                if doubles_multipliers(op):
                    code.emit(f"mulh {total}, {total}, {factor}")
                else:
                    code.emit(f"mul {low}, {total}, {factor}", f"mulh {total}, {total}, {factor}")
                    code.emit(f"srli {low}, {low}, 31", f"add {total}, {total}, {low}")

    def _store(self) -> None:
        code, op, (output, step, offset, low, high, end) = self.code, self.op, self.spare
        limits, size, halves = np.iinfo(op.dtype), op.bits // 8, int(doubles_multipliers(op))
        is_clamped = (op.low, op.high) != (limits.min, limits.max)
        self._get(cursor=output, step=step)
        code.constant(offset, (op.zero_point << halves) + halves)
        code.emit(f"addi {end}, {output}, {BLOCK * size}")
        self._put(cursor=end)
        self._get(weights_end=end)
        if is_clamped:
            code.constant(low, op.low)
            code.constant(high, op.high)
        for pixel, sums in enumerate(zip(*self.sums, strict=True)):
            if pixel:
                code.emit(f"add {output}, {output}, {step}")
            for channel, total in enumerate(sums):
                code.xpulp("p.addN", total, total, offset, halves)
                if is_clamped:
                    code.xpulp("p.max", total, total, low)
                    code.xpulp("p.min", total, total, high)
                else:
                    code.clip(total, op.bits)
                code.emit(f"{'sb' if size == 1 else 'sh'} {total}, {channel * size}({output})")
        code.emit(f"bne {self.w}, {end}, 2b")
