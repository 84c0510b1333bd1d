"""One tile of a convolution on int16 inputs. `conv_16bit` describes the method and the weights."""

from dataclasses import dataclass
from functools import cached_property

from capsc.backends.arm.dsp.tiles import offset_of, round_sum, store
from capsc.backends.arm.thumb import Function
from capsc.backends.common.im2col import Im2col
from capsc.backends.common.segments import longest_segment

W, X = "r0", "r1"
"""The weights of this group of channels, and the window of the tile's first pixel."""
SUMS = (("r6", "r7", "r8", "r9"), ("r10", "r11", "r12", "lr"))
"""For each pixel: the sums of 4 channels, or the low and high words of those of 2."""
END = {2: "r2", 1: "lr"}
"""By the tile's pixels, where the end of the weights is compared. Two pixels reload it."""
_SPARE = ("r2", "r3", "r4", "r5")

_ROUND_CYCLES = {2: 8, 1: 6}
"""A round of the loop, by the tile's pixels: two ADD, a CMP, a taken branch, and 2 to reload."""
_TILE_CYCLES = {2: 22, 1: 14}
"""Loading biases, multipliers and the output address, and moving the pointers."""
_RESULT_CYCLES, _DROP_CYCLES = 4, 2
"""SMMLAR, a clamp of one or two SAT and a store; a shift and an ADD of the bias."""
_FLUSH_CYCLES = 6
"""For each sum: a load of 2, an ADD, a store, a UBFX, and a share of counting segments."""


@dataclass(frozen=True)
class Tile:
    """Writes a tile at the address in the slot "output", and leaves W as it was.

    A tile of two pixels also moves X and "output" on, and compares X with the slot "pairs end".
    """

    im2col: Im2col
    pixels: int
    most_unrolled: int

    @property
    def is_long(self) -> bool:
        """Whether the sums have 64 bits."""
        return self.im2col.op.weight_bits == 16

    @property
    def channels(self) -> int:
        return min(2 if self.is_long else 4, self.im2col.outputs)

    @property
    def steps(self) -> int:
        return self.im2col.depth // 2

    @property
    def step_words(self) -> int:
        """The words of weights that a step reads."""
        return self.channels if self.is_long else -(-self.channels // 2)

    @property
    def group_bytes(self) -> int:
        return 8 * self.channels + 4 * self.step_words * self.steps

    @cached_property
    def unroll(self) -> int:
        """The shortest loop body that needs no more rounds than the longest that is allowed."""
        rounds = -(-self.steps // self.most_unrolled)
        return -(-self.steps // rounds)

    @cached_property
    def segment(self) -> int:
        """The steps from one flush to the next: whole rounds of the loop, or else all steps."""
        op = self.im2col.op
        longest = self.steps if self.is_long or not op.drop else longest_segment(op.drop) // 2
        return self.steps if longest >= self.steps else longest // self.unroll * self.unroll

    @property
    def segments(self) -> int:
        return -(-self.steps // self.segment)

    @cached_property
    def cycles(self) -> float:
        """A load takes a cycle, and a run of them one more. Any other instruction takes one."""
        results, loads = self.pixels * self.channels, self.pixels + self.step_words
        runs = (
            1 / self._steps_per_run if self.pixels == 1 else 1 if self.is_long else self.step_words
        )
        step = loads + runs + results + (0 if self.is_long else self.channels)
        rounds = -(-self.steps // self.unroll) if self.unroll < self.steps else 0
        result = _RESULT_CYCLES + _DROP_CYCLES * self._adds_bias_last
        result += _FLUSH_CYCLES * self.segments * (self.segments > 1)
        fixed = _TILE_CYCLES[self.pixels] + rounds * _ROUND_CYCLES[self.pixels]
        return self.steps * step + results * result + fixed

    def write(self, f: Function) -> None:
        f.comment("Accumulate")
        self._start(f)
        if self.unroll == self.steps:
            self._steps(f, range(self.steps))
        else:
            self._loop(f)
        if self._adds_bias_last:
            self._drop_and_add_biases(f)
        self._finish(f)

    @property
    def _adds_bias_last(self) -> bool:
        return self.is_long or self.im2col.op.drop > 0

    @property
    def _sums(self) -> list[tuple[str, ...]]:
        """For each pixel, the register of each channel's sum, or of its low word."""
        return [sums[:: 1 + self.is_long][: self.channels] for sums in SUMS[: self.pixels]]

    @property
    def _steps_per_run(self) -> int:
        """The steps of one pixel whose operands fit its six spare registers."""
        return 6 // (1 + self.step_words)

    def _start(self, f: Function) -> None:
        if self._adds_bias_last:
            count = self.channels * (1 + self.is_long)
            f(*(f"mov {each}, #0" for sums in SUMS[: self.pixels] for each in sums[:count]))
            return
        f.load((each, (W, 4 * c)) for c, each in enumerate(self._sums[0]))
        if self.pixels == 2:
            f(*(f"mov {second}, {first}" for first, second in zip(*self._sums, strict=True)))

    def _loop(self, f: Function) -> None:
        """The unrolled loop over steps, entered part-way if its length does not divide them."""
        end, step_bytes, skipped = END[self.pixels], 4 * self.step_words, -self.steps % self.unroll
        keep_end = [f"str {end}, {f.slot('weights end')}"] if self.pixels == 2 else []
        flushed = [each for sums in self._sums for each in sums] if self.segments > 1 else []
        if flushed:
            f(*(f"str {each}, {f.slot('total ' + each)}" for each in flushed))
            f.set("r3", self.segments)
            f(f"str r3, {f.slot('segments')}")
        f.add(end, W, step_bytes * (self.steps - (self.segments - 1) * self.segment))
        f(*keep_end)
        entry = f.label()
        if skipped:
            f.add(W, W, -step_bytes * skipped)
            f.add(X, X, -4 * skipped)
            f(f"b {entry}f")
        again = f.place()
        self._steps(f, range(skipped))
        f.place(entry)
        self._steps(f, range(skipped, self.unroll))
        f.add(W, W, step_bytes * self.unroll)
        f.add(X, X, 4 * self.unroll)
        if keep_end:
            f(f"ldr {end}, {f.slot('weights end')}")
        f(f"cmp {W}, {end}", f"bne {again}b")
        if flushed:
            f.comment("Move all but the dropped bits to the totals, before a sum can overflow")
            for each in flushed:
                total, drop = f.slot("total " + each), self.im2col.op.drop
                f(f"ldr r3, {total}", f"add r3, r3, {each}, asr #{drop}", f"str r3, {total}")
                f(f"ubfx {each}, {each}, #0, #{drop}")
            f.add(end, W, step_bytes * self.segment)
            f(*keep_end)
            f.count_down("segments", "r3", again)
            f(*(f"ldr {each}, {f.slot('total ' + each)}" for each in flushed))
        f.add(W, W, -step_bytes * self.steps)

    def _steps(self, f: Function, steps: range) -> None:
        def weights(step: int) -> list[tuple[str, int]]:
            first = 8 * self.channels + 4 * self.step_words * step
            return [(W, first + 4 * word) for word in range(self.step_words)]

        if self.pixels == 1:
            spare = (*_SPARE, "r10", "r11")[: self._steps_per_run * (1 + self.step_words)]
            values = f.stream([at for n in steps for at in ((X, 4 * n), *weights(n))], spare)
            for _ in steps:
                x = next(values)
                for word in range(self.step_words):
                    self._multiply(f, word, next(values), [x], "r12")
            return
        for step in steps:
            inputs = [(X, 4 * step + pixel * self.im2col.window_step) for pixel in (0, 1)]
            # Unpacking int8 weights takes a register, so their second word must wait.
            loads = [*inputs, *weights(step)][: 4 if self.is_long else 3]
            f.load(zip(_SPARE, loads, strict=False))
            for word, address in enumerate(weights(step)):
                w = _SPARE[2 + word * self.is_long]
                if word and not self.is_long:
                    f.load([(w, address)])
                self._multiply(f, word, w, _SPARE[:2], _SPARE[3])

    def _multiply(
        self, f: Function, word: int, w: str, inputs: tuple[str, ...] | list[str], spare: str
    ) -> None:
        """Add the products of a step's word of weights, in `w`, with each pixel's inputs."""
        if self.is_long:
            for sums, x in zip(SUMS, inputs, strict=False):
                f(f"smlald {sums[2 * word]}, {sums[2 * word + 1]}, {w}, {x}")
            return
        halves = [(2 * word, spare, ""), (2 * word + 1, w, ", ror #8")][: self.channels - 2 * word]
        f(*(f"sxtb16 {register}, {w}{rotation}" for _, register, rotation in halves))
        for channel, register, _ in halves:
            for sums, x in zip(SUMS, inputs, strict=False):
                f(f"smlad {sums[channel]}, {register}, {x}, {sums[channel]}")

    def _drop_and_add_biases(self, f: Function) -> None:
        drop = self.im2col.op.drop if self.segments == 1 else 0
        f.comment("Drop the low bits, and add the biases")
        biases = f.stream([(W, 4 * channel) for channel in range(self.channels)], _SPARE)
        for channel, bias in enumerate(biases):
            for pixel, sums in enumerate(self._sums):
                low, shift = sums[channel], "lsr" if self.is_long else "asr"
                f(f"add {low}, {bias}, {low}" + f", {shift} #{drop}" * (drop > 0))
                if self.is_long and drop:
                    f(f"add {low}, {low}, {SUMS[pixel][2 * channel + 1]}, lsl #{32 - drop}")

    def _finish(self, f: Function) -> None:
        op = self.im2col.op
        f.comment("Requantize and store")
        f.set("r5", offset_of(op))
        multipliers = [(W, 4 * (self.channels + channel)) for channel in range(self.channels)]
        for channel, multiplier in enumerate(f.stream(multipliers, _SPARE[:3])):
            for sums in self._sums:
                if op.shift:
                    f(f"lsl {sums[channel]}, {sums[channel]}, #{op.shift}")
                round_sum(f, op, sums[channel], multiplier, "r5")
        f(f"ldr r3, {f.slot('output')}")
        if self.pixels == 2:
            f(f"ldr r4, {f.slot('pairs end')}")
        moved = store(f, self.im2col, "r3", [dict(enumerate(sums)) for sums in self._sums])
        if self.pixels == 2:
            advanced = 4 * self.steps if self.unroll < self.steps else 0
            f.add("r3", "r3", 2 * self.im2col.output_step - moved)
            f.add(X, X, 2 * self.im2col.window_step - advanced)
            f(f"str r3, {f.slot('output')}", f"cmp {X}, r4")
