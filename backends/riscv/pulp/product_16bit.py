"""A `capsc_cl_multiply_fn` for int16 inputs, two to a word. capsc_cl_conv_16bit.h has the weights.

A layer that drops bits needs more than 32 for a sum, so it takes one pixel at a time. Beside the
sum of the dot products p, which wraps, it keeps that of (p − 1) >> 16. The first less 65536 times
the second is then a sum of terms from 1 to 65536, which fits 32 bits, and the two give every bit.
The 1 is taken off because p itself can be 2^31.
"""

from capsc.backends.riscv.pulp.assembly import is_immediate
from capsc.backends.riscv.pulp.product import BLOCK, WindowLoops, Writer
from capsc.ir.ops import QConv

LONGEST_WINDOW = 65535
"""The most words for which those sums fit."""


def multiply(op: QConv, loops: WindowLoops, pixels: int, channels: int) -> str:
    """The routine for groups of `pixels` pixels, and the first `channels` of each block."""
    return (_LongWriter if op.drop else _Writer)(op, loops, pixels, channels).write()


class _Writer(Writer):
    def word(self, step: int) -> None:
        code, (first, second, *inputs) = self.code, self.spare
        if self.op.is_depthwise:  # a tap has two words of input, one for each pair of channels
            self._depthwise_pair(0, 4)
            return self._depthwise_pair(2, step - 4)
        is_packed = self.op.weight_bits == 8
        code.load(second if is_packed else first, self.w)
        for to, x in zip(inputs, self.x, strict=False):
            code.load(to, x, step if is_immediate(step) else 0)
        for channel in range(BLOCK):
            weights, other = (second, first) if channel % 2 else (first, second)
            if is_packed and channel % 2 == 0:
                if channel:
                    code.load(second, self.w)
                code.unpack(first, second, bits=8)
            elif not is_packed and channel + 1 < BLOCK:
                code.load(other, self.w)
            self._dots(channel, weights)
        return None if is_immediate(step) else code.advance(self.x, step, first)

    def _depthwise_pair(self, channel: int, step: int) -> None:
        """Each of a word's two weights gets a word in which the other half is zero."""
        code, (first, second, *inputs) = self.code, self.spare
        code.load(second, self.w)
        for to, x in zip(inputs, self.x, strict=False):
            code.load(to, x, step if is_immediate(step) else 0)
        code.xpulp("p.exthz", first, second, "zero")
        code.emit(f"xor {second}, {second}, {first}")
        self._dots(channel, first)
        self._dots(channel + 1, second)
        if not is_immediate(step):
            code.advance(self.x, step, first)

    def _dots(self, channel: int, weights: str) -> None:
        if channel < len(self.sums):
            for total, x in zip(self.sums[channel], self.spare[2:], strict=False):
                self.code.xpulp("pv.sdotsp.h", total, weights, x)


class _LongWriter(_Writer):
    def __init__(self, op: QConv, loops: WindowLoops, pixels: int, channels: int) -> None:
        super().__init__(op, loops, 1, channels)
        code = self.code
        self.highs = code.registers(channels, "each channel's sum of (dot product - 1) >> 16")
        self.biases = code.registers(channels, "each channel's bias")
        self.dot, self.minus_one = code.register("a dot product"), code.register("-1")
        code.constant(self.minus_one, -1)
        if pixels > 1:
            code.step(f"Count pixels rather than groups of {pixels}")
            self.get(count=self.dot)
            code.emit(f"slli {self.dot}, {self.dot}, {pixels.bit_length() - 1}")
            self.put(count=self.dot)

    def start_sums(self) -> None:
        self.code.step("Start a block's sums from zero, and keep its biases")
        for number, ((low,), high) in enumerate(zip(self.sums, self.highs, strict=True)):
            self.code.emit(f"lw {self.biases[number]}, {4 * number}({self.w})")
            self.code.emit(f"mv {low}, zero", f"mv {high}, zero")

    def _dots(self, channel: int, weights: str) -> None:
        if channel < len(self.sums):
            code, (low,), high = self.code, self.sums[channel], self.highs[channel]
            code.xpulp("pv.dotsp.h", self.dot, weights, self.spare[2])
            code.emit(f"add {low}, {low}, {self.dot}")
            code.xpulp("p.addN", self.dot, self.dot, self.minus_one, 16)
            code.emit(f"add {high}, {high}, {self.dot}")

    def requantize(self) -> None:
        code, drop = self.code, self.op.drop
        code.step("Join the two sums, drop the low bits, and add the biases")
        for (low,), high, bias in zip(self.sums, self.highs, self.biases, strict=True):
            code.emit(f"slli {self.dot}, {high}, 16", f"sub {low}, {low}, {self.dot}")
            code.emit(f"srli {low}, {low}, {min(drop, 16)}")
            if drop < 16:
                code.emit(f"slli {high}, {high}, {16 - drop}")
            code.xpulp("p.addN", low, low, high, max(drop - 16, 0))
            code.emit(f"add {low}, {low}, {bias}")
        super().requantize()
