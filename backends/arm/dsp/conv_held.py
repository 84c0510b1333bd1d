"""The direct convolution for windows of up to four values, such as a 1x1 layer on an RGB image.

Loading biases, weights and multipliers would be most of such a tile's work. So those of two
channels stay in registers along a whole row.
"""

from dataclasses import dataclass
from functools import cached_property

from capsc.backends.arm.dsp.conv_filters import Coding, Filters
from capsc.backends.arm.dsp.pack import widen
from capsc.backends.arm.dsp.tiles import is_one_saturation, offset_of, round_sum
from capsc.backends.arm.schedule import issue_cycles, scheduled
from capsc.backends.arm.thumb import LARGEST_OFFSET, Function
from capsc.backends.common.flash import flash_of
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.ir.targets import Target

_OUTPUT, _WINDOW, _VALUES, _OFFSET = "r0", "r1", ("r2", "r3"), "r5"
_SUMS = ("r4", _VALUES[0])
"""The second channel's takes the place of a value that is done with."""
_BIASES, _MULTIPLIERS = ("r6", "r7"), ("r8", "r9")
_WEIGHTS = (("r10", "r11"), ("r12", "lr"))
"""For each step, the word of each channel."""
_MOST_INSTRUCTIONS = 200
"""In the loop over pixels. With 4 bytes each, the routine then fits a code cache of 1 KiB."""
_ROUND_CYCLES = 9
"""Two ADD, and 7 to count on the stack and branch."""
_GROUP_CYCLES = 32
"""11 to load and widen two filters, and 21 for the pointers, the counts and the branch."""


class _TwoFilters(Filters):
    @cached_property
    def stored(self) -> Coding:
        return Coding.BYTES

    @cached_property
    def lanes(self) -> int:
        return len(_SUMS)


@dataclass(frozen=True)
class HeldFilters:
    """The routine that multiplies one whole row."""

    im2col: Im2col
    target: Target

    @property
    def is_possible(self) -> bool:
        """Dual issue would gain nothing: with so few free registers, each result waits its turn."""
        op = self.im2col.op
        fits = self.filters.steps <= len(_WEIGHTS) and self.im2col.outputs % len(_SUMS) == 0
        return fits and op.weight_bits <= 8 and not op.drop and not self.target.dual_issue

    @cached_property
    def filters(self) -> Filters:
        return _TwoFilters(self.im2col)

    @property
    def cycles(self) -> float:
        """For the whole layer, if flash never waited."""
        width = self.im2col.output_width
        row = width * issue_cycles(self.target, self._instructions, 1) + _GROUP_CYCLES
        row += width // self._unrolled * _ROUND_CYCLES
        return self.im2col.layer.steps * self.filters.groups * row

    def stalls(self, driver_bytes: int) -> float:
        """The cycles that the layer waits for its filters, and for code that the driver evicts."""
        flash, rows = flash_of(self.target), self.im2col.layer.steps
        size = self.filters.groups * self.filters.group_bytes(staged=False)
        code = driver_bytes + 4 * self._unrolled * self._instructions
        return flash.read_stalls(size, rows) + flash.fetch_stalls(code, code / 4, rows)

    def routine(self) -> Routine:
        f, op, steps = self._function(), self.im2col.op, self.filters.steps
        f(f"str {_WINDOW}, {f.slot('first window')}")
        f.set(_OFFSET, offset_of(op))
        f.set("r3", self.filters.groups)
        group = f.place()
        f.comment("Load and widen the filters of two channels")
        loaded = (*_BIASES, *_MULTIPLIERS, *(words[1] for words in _WEIGHTS[:steps]))
        f(f"ldm r0!, {{{', '.join(loaded)}}}")
        for first, second in _WEIGHTS[:steps]:
            widen(f, first, second, second)
        kept = {"r0": "next filters", "r2": "group output", "r3": "groups left"}
        f(*(f"str {register}, {f.slot(name)}" for register, name in kept.items()))
        f(f"mov {_OUTPUT}, r2")
        self._row(f)
        f.comment("The next two channels")
        kept[_WINDOW] = "first window"
        f(*(f"ldr {register}, {f.slot(name)}" for register, name in kept.items()))
        f(f"adds r2, r2, #{len(_SUMS) * op.bits // 8}", "subs r3, r3, #1", f"bne {group}b")
        return scheduled(f.routine(), self.target)

    @property
    def _instructions(self) -> int:
        """For a pixel: its loads, and each channel's products, multiply, clamp and store."""
        op, steps = self.im2col.op, self.filters.steps
        return steps + len(_SUMS) * (steps + bool(op.shift) + (3 if is_one_saturation(op) else 6))

    @cached_property
    def _unrolled(self) -> int:
        """The pixels in a round. Any that are left over must fit the cache too."""
        width = self.im2col.output_width
        reach = LARGEST_OFFSET // max(self.im2col.output_step, self.im2col.window_step)
        most = max(min(_MOST_INSTRUCTIONS // self._instructions, reach), 1)
        return max(n for n in range(1, min(most, width) + 1) if n + width % n <= most)

    def _row(self, f: Function) -> None:
        rounds, rest = divmod(self.im2col.output_width, self._unrolled)
        f.set("r2", rounds)
        f(f"str r2, {f.slot('rounds left')}")
        again = f.place()
        for pixel in range(self._unrolled):
            self._pixel(f, pixel)
        f.add(_WINDOW, _WINDOW, self._unrolled * self.im2col.window_step)
        f.add(_OUTPUT, _OUTPUT, self._unrolled * self.im2col.output_step)
        f.count_down("rounds left", "r2", again)
        for pixel in range(rest):
            self._pixel(f, pixel)

    def _pixel(self, f: Function, pixel: int) -> None:
        op, values = self.im2col.op, _VALUES[: self.filters.steps]
        window = pixel * self.im2col.window_step
        f.load((x, (_WINDOW, window + self.filters.input_offset(n))) for n, x in enumerate(values))
        for lane, total in enumerate(_SUMS):
            for x, words, start in zip(values, _WEIGHTS, (_BIASES[lane], total), strict=False):
                f(f"smlad {total}, {words[lane]}, {x}, {start}")
        for lane, total in enumerate(_SUMS):
            f(*[f"lsl {total}, {total}, #{op.shift}"] * bool(op.shift))
            round_sum(f, op, total, _MULTIPLIERS[lane], _OFFSET)
            offset = pixel * self.im2col.output_step + lane * op.bits // 8
            f(f"{'strb' if op.bits == 8 else 'strh'} {total}, [{_OUTPUT}, #{offset}]")

    def _function(self) -> Function:
        return Function(
            "conv_block_multiply_fn",
            f"Computes a row of {self.im2col.output_width} output pixels of"
            f" {self.im2col.describe()}, with the filters of two channels at a time in registers.",
            multiply_signature(in_place=False)[1],
            {
                f"{_OUTPUT} {_WINDOW}": "the output and the window, advancing",
                "r2-r4": "the window's values, and the sums; between rows, the stack slots",
                _OFFSET: "the output offset",
                " ".join(_BIASES): "the biases",
                " ".join(_MULTIPLIERS): "the multipliers",
                "r10-r12 lr": "the weights as int16, step by step",
            },
        )
