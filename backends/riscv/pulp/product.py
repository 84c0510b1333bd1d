"""A `capsc_cl_multiply_fn`, in assembly: blocks of filters times the windows of some pixels.

Sixteen sums stay in registers. For each word of a window, that takes 8 loads and 16 dot products.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capsc.backends.riscv.pulp.assembly import Routine, is_immediate
from capsc.ir.ops import QConv, RequantizingOp

BLOCK = 4
"""Output channels, and also pixels, that are computed together."""
LONGEST_UNROLLED = 3
"""The most words of a run that are unrolled. A longer run is a hardware loop."""

_FIELDS = "window output remaining columns wrap step weights weights_end count cursor rows"
_JOB = {name: 4 * number for number, name in enumerate(_FIELDS.split())}
"""The offsets in a `capsc_cl_product`."""

Level = tuple[int, int]
"""A loop over a window: its count, and the bytes from one iteration's start to the next's."""


def doubles_multipliers(op: RequantizingOp) -> bool:
    """Whether twice each multiplier fits int32. If so, the upper word of a product with that keeps
    the bit that rounds it, and one `mulh` does for the whole 64-bit product."""
    return bool(np.abs(op.multiplier.astype(np.int64)).max() < 1 << 30)


def depthwise_bytes(op: QConv) -> int:
    """How far the window moves from one output channel to the next."""
    return op.input_dtype.itemsize if op.is_depthwise else 0


@dataclass(frozen=True)
class WindowLoops:
    """How a routine goes through the words of a window in L1."""

    levels: tuple[Level, ...]
    """From the innermost. None has a count of 1."""
    pixel_step: int
    """The bytes from one pixel's window to the next one's."""


def multiply(op: QConv, loops: WindowLoops, pixels: int, channels: int) -> str:
    """The routine for groups of `pixels` pixels, and the first `channels` of each block."""
    return Writer(op, loops, pixels, channels).write()


def _purpose(op: QConv, loops: WindowLoops, pixels: int, channels: int) -> str:
    words = math.prod(count for count, _ in loops.levels)
    weights = "depthwise" if op.is_depthwise else f"{op.weight_bits}-bit"
    return (
        f"Convolution: multiplies blocks of {weights} filters by {words}-word windows of "
        f"{op.input_dtype} input, {channels} channel(s) x {pixels} pixel(s) at a time, and "
        f"requantizes the sums to int{op.bits}. Adjacent pixels have windows "
        f"{loops.pixel_step} byte(s) apart."
    )


class Writer:
    """Writes the routine for int8 inputs. Its public methods are what other widths replace."""

    def __init__(self, op: QConv, loops: WindowLoops, pixels: int, channels: int) -> None:
        job = "the product's description, whose cursor and rows fields serve as spill slots"
        code = Routine(_purpose(op, loops, pixels, channels), [job])
        self.op, self.loops, self.code = op, loops, code
        (self.job,), self.w = code.arguments, code.register("the next word of the block of filters")
        self.x = code.registers(pixels, "the next word of each pixel's window")
        self.spare = code.registers(6, "temporaries, named at each step")
        self.sums = [
            code.registers(pixels, f"the sum of channel {channel}, for each pixel")
            for channel in range(channels)
        ]

    def write(self) -> str:
        code, (step, output, count, *_) = self.code, self.spare
        code.label(1)
        self._find_windows()
        code.label(2)
        self.start_sums()
        code.emit(f"addi {self.w}, {self.w}, {4 * BLOCK}")
        code.step("Multiply", weights=self.spare[:2], inputs=self.spare[2 : 2 + len(self.x)])
        self._window(self.loops.levels, BLOCK * depthwise_bytes(self.op))
        self.requantize()
        self._store()
        code.step("Go to the next group of pixels", step=step, output=output, count=count)
        self.get(step=step, output=output, count=count)
        code.emit(f"slli {step}, {step}, {len(self.x) // 2}")  # times 1 or 4 pixels
        code.emit(f"add {output}, {output}, {step}", f"addi {count}, {count}, -1")
        self.put(output=output, count=count)
        code.emit(f"bnez {count}, 1b")
        return code.text()

    def start_sums(self) -> None:
        self.code.step("Start a block's sums from its biases")
        for number, sums in enumerate(self.sums):
            self.code.emit(*(f"lw {each}, {4 * number}({self.w})" for each in sums))

    def get(self, **fields: str) -> None:
        """Load fields of the `capsc_cl_product` into registers."""
        for name, register in fields.items():
            self.code.emit(f"lw {register}, {_JOB[name]}({self.job}) /* {name} */")

    def put(self, **fields: str) -> None:
        """Store registers in fields of the `capsc_cl_product`."""
        for name, register in fields.items():
            self.code.emit(f"sw {register}, {_JOB[name]}({self.job}) /* {name} */")

    def _find_windows(self) -> None:
        code, (window, remaining, output, spare, *_) = self.code, self.spare
        code.step("Find each pixel's window", window=window, remaining=remaining, output=output)
        self.get(window=window, remaining=remaining, output=output, weights=self.w)
        for x in self.x:
            code.emit(f"mv {x}, {window}", f"addi {remaining}, {remaining}, -1")
            code.advance([window], self.loops.pixel_step, spare)
            code.emit(f"bnez {remaining}, 3f")
            self.get(wrap=spare, columns=remaining)
            code.emit(f"add {window}, {window}, {spare}")
            code.label(3)
        self.put(window=window, remaining=remaining, cursor=output)

    def _window(self, levels: Sequence[Level], then: int) -> None:
        """Go through these loops, and leave the pointers `then` bytes beyond where they began."""
        code, counter = self.code, self.spare[0]
        if not levels:
            return self.word(then)
        *inner, (count, step) = levels
        if not inner and count <= LONGEST_UNROLLED:
            for _ in range(count - 1):
                self.word(step)
            return self.word(then - (count - 1) * step)
        code.constant(counter, count)
        depth = sum(n > 0 or each[0] > LONGEST_UNROLLED for n, each in enumerate(inner))
        if depth < 2:
            with code.loop(depth, counter):
                self._window(inner, step)
                code.emit(*["nop"] * (2 * depth))  # two loops must not end together
        else:
            code.label(4)
            self.put(rows=counter)
            self._window(inner, step)
            self.get(rows=counter)
            code.emit(f"addi {counter}, {counter}, -1", f"bnez {counter}, 4b")
        return code.advance(self.x, then - count * step, counter)

    def word(self, step: int) -> None:
        """Multiply one word of each window by one of each filter, and step the windows on."""
        code, (first, second, *inputs) = self.code, self.spare
        is_4_bit = self.op.weight_bits == 4 and not self.op.is_depthwise
        code.load(second if is_4_bit else first, self.w)
        for to, x in zip(inputs, self.x, strict=False):
            code.load(to, x, step if is_immediate(step) else 0)
        for channel in range(BLOCK):
            weights, other = (second, first) if channel % 2 else (first, second)
            if is_4_bit and channel % 2 == 0:
                if channel:
                    code.load(second, self.w)
                code.unpack(first, second)
            elif not is_4_bit and channel + 1 < BLOCK:
                code.load(other, self.w)
            for sums in self.sums[channel : channel + 1]:
                for total, x in zip(sums, inputs, strict=False):
                    code.xpulp("pv.sdotsp.b", total, weights, x)
        if not is_immediate(step):
            code.advance(self.x, step, first)

    def requantize(self) -> None:
        """Scale each sum. With doubled multipliers it is left doubled, for `_store` to round."""
        code, op, (*factors, low, _) = self.code, self.op, self.spare
        code.step("Requantize", multipliers=factors)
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
        code.step(
            "Add the zero point, clamp and store",
            output=output,
            step=step,
            zero_point=offset,
            limits=(low, high),
            weights_end=end,
        )
        self.get(cursor=output, step=step)
        code.constant(offset, (op.zero_point << halves) + halves)
        code.emit(f"addi {end}, {output}, {BLOCK * size}")
        self.put(cursor=end)
        self.get(weights_end=end)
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
