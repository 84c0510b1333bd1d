"""One tile of the direct convolution: a group of channels of two pixels, or of one.

Two kinds of sum can outgrow their register: an odd lane of PAIRS, which has 24 bits, and any lane
of a layer that drops bits. The steps then go in segments that are too short to overflow, and after
each the sums are flushed to totals on the stack. That loses nothing.
"""

import re
from dataclasses import dataclass
from functools import cached_property

from capsc.backends.arm.dsp import conv_results
from capsc.backends.arm.dsp.conv_filters import Coding, Filters
from capsc.backends.arm.dsp.conv_steps import OPERANDS, SUMS, Steps
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.thumb import Function
from capsc.backends.common.segments import longest_segment

_PAIRED_SEGMENT = 255
"""So many steps of int8 weights and int8 inputs sum to less than 2^23: 255·2·128·128."""
_LARGEST_WRITEBACK = 255
"""In bytes, for a load that also moves its base."""
_ROUND_CYCLES = {2: 6.5, 1: 5}
"""By the tile's pixels: a CMP, a taken branch, for two a load of 2, and now and then an ADD."""
_FLUSH_CYCLES = 6
"""For each sum: a load of 2, an ADD, a store, one or two more, and a share of counting segments."""
_DUAL_ISSUE_SHARE = 0.65
"""Of the cycles round the products. Stores and products, which are most of them, do not pair."""


@dataclass(frozen=True)
class Tile:
    """Writes a tile at the address in the slot "output", and leaves W as it was.

    A tile of two pixels also moves X and "output" on, and compares X with the slot "last window".
    """

    steps: Steps
    most_unrolled: int
    """The steps that its code may hold."""

    @property
    def filters(self) -> Filters:
        return self.steps.filters

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The steps before the loop, and those in its round, if there is a loop.

        A step before the loop can start both pixels from one copy of the biases.
        """
        total, unit = self.filters.steps, self.steps.unit
        most = max(self.most_unrolled, unit)
        if total <= most and not self._flushed:
            return total, 0
        shapes = [(total % n, n) for n in range(unit, min(most, total) + 1, unit)]
        shapes = [shape for shape in shapes if sum(shape) <= most]
        return min(shapes, key=lambda shape: (total // shape[1], not shape[0], sum(shape)))

    @property
    def rounds(self) -> int:
        before, unrolled = self.shape
        return (self.filters.steps - before) // unrolled if unrolled else 0

    @cached_property
    def segment_rounds(self) -> int:
        """The rounds from one flush to the next. The first segment may have fewer."""
        before, unrolled = self.shape
        if not self._flushed:
            return self.rounds
        return (self._longest_segment - before) // unrolled

    @cached_property
    def cycles(self) -> float:
        segments = -(-self.rounds // self.segment_rounds) if self._flushed else 0
        around = self.rounds * _ROUND_CYCLES[self.steps.pixels]
        around += segments * len(self._flushed) * _FLUSH_CYCLES + conv_results.cycles(self.steps)
        around *= _DUAL_ISSUE_SHARE if self.steps.target.dual_issue else 1
        return self.filters.steps * self.steps.cycles + around

    @property
    def instructions(self) -> float:
        """About how many its code holds."""
        flush = _FLUSH_CYCLES * len(self._flushed)
        return sum(self.shape) * self.steps.instructions + conv_results.cycles(self.steps) + flush

    def prepare(self, f: Function) -> None:
        """What stays the same for all tiles of a group."""
        if self.rounds and self.steps.pixels == 2 and not self._flushed:
            self._set_end(f, self.rounds)

    def write(self, f: Function) -> None:
        before, unrolled = self.shape
        f.comment("Accumulate")
        start = self._start(f)
        f(*self.steps.lines(f, range(before), start))
        if self.rounds:
            self._loop(f)
        conv_results.write(f, self.steps, bool(self._flushed))
        if self.steps.pixels == 2:
            step = 2 * self.filters.im2col.window_step
            conv_results.advance(f, X, step - self.steps.input_bytes(self.rounds * unrolled))
            f(f"cmp {X}, {conv_results.LAST_WINDOW}")

    @property
    def _longest_segment(self) -> int:
        drop = self.filters.im2col.op.drop
        return _PAIRED_SEGMENT if self.filters.is_paired else longest_segment(drop) // 2

    @cached_property
    def _flushed(self) -> list[str]:
        """The sums that have a total on the stack."""
        if self.filters.is_paired:
            return [high for _, high in self._pairs] * self.filters.outgrows_pairing
        is_narrow = self.filters.im2col.op.drop and self.steps.coding is not Coding.HALFWORDS
        if is_narrow and self.filters.steps > self._longest_segment:
            return [each for sums in self.steps.sums for each in sums]
        return []

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        return [
            pair for sums in self.steps.sums for pair in zip(sums[::2], sums[1::2], strict=True)
        ]

    def _start(self, f: Function) -> list[tuple[str, ...]] | None:
        """Set the sums up, and return what the first step adds to. None is zero."""
        sums, has_first_step = self.steps.sums, self.shape[0] > 0
        if conv_results.adds_bias(self.steps):
            is_long = self.steps.coding is Coding.HALFWORDS
            if has_first_step and not is_long and not self._flushed:
                return None
            count = self.filters.lanes * (1 + is_long)
            f(*(f"mov {each}, #0" for held in SUMS[: len(sums)] for each in held[:count]))
            f(*(f"str {each}, {f.slot('total ' + each)}" for each in self._flushed))
            return sums
        f.load((each, (W, 4 * lane)) for lane, each in enumerate(sums[0]))
        if has_first_step and not self._flushed:
            return [sums[0]] * len(sums)
        f(
            *(
                f"mov {each}, {bias}"
                for held in sums[1:]
                for each, bias in zip(held, sums[0], strict=True)
            )
        )
        for low, high in self._pairs if self._flushed else []:
            f(f"str {high}, {f.slot('total ' + high)}", f"mov {high}, {low}")
        return sums

    @property
    def _round_bytes(self) -> int:
        """Of weights."""
        return 4 * self.steps.words * self.shape[1]

    @property
    def _end(self) -> str:
        """Where the end of the weights is compared. Two pixels have no register to keep it in."""
        return OPERANDS[0] if self.steps.pixels == 2 else "lr"

    def _set_end(self, f: Function, rounds: int) -> None:
        f.add(self._end, W, rounds * self._round_bytes)
        f(*[f"str {self._end}, {f.slot('weights end')}"] if self.steps.pixels == 2 else [])

    def _loop(self, f: Function) -> None:
        before, unrolled = self.shape
        later_segments = (self.rounds - 1) // self.segment_rounds
        if self._flushed:
            f.set("r3", later_segments + 1)
            f(f"str r3, {f.slot('segments')}")
        if self._flushed or self.steps.pixels == 1:
            self._set_end(f, self.rounds - later_segments * self.segment_rounds)
        again = f.place()
        lines = self.steps.lines(f, range(before, before + unrolled), self.steps.sums)
        for base, size in ((X, self.steps.input_bytes(unrolled)), (W, self._round_bytes)):
            lines = _advancing(f, lines, base, size)
        f(*lines, *[f"ldr {self._end}, {f.slot('weights end')}"] if self.steps.pixels == 2 else [])
        f(f"cmp {W}, {self._end}", f"bne {again}b")
        if self._flushed:
            self._flush(f)
            self._set_end(f, self.segment_rounds)
            f.count_down("segments", "r3", again)
            f(*(f"ldr {each}, {f.slot('total ' + each)}" for each in self._flushed))
        conv_results.advance(f, W, -self.rounds * self._round_bytes)

    def _flush(self, f: Function) -> None:
        f.comment("Move the sums to their totals, before they can overflow")
        drop = self.filters.im2col.op.drop
        lows = {high: low for low, high in self._pairs} if self.filters.is_paired else {}
        for each in self._flushed:
            total = f.slot("total " + each)
            f(f"ldr r3, {total}", *[f"sub {each}, {each}, {lows[each]}"] if lows else [])
            f(f"add r3, r3, {each}, asr #{8 if lows else drop}", f"str r3, {total}")
            f(f"mov {each}, {lows[each]}" if lows else f"ubfx {each}, {each}, #0, #{drop}")


def _advancing(f: Function, lines: list[str], base: str, size: int) -> list[str]:
    """`lines`, changed so that they also add `size` to `base`.

    That is free if a load has just that offset. It goes last in its run, since a load that writes
    its base back does not overlap the next.
    """
    load = re.compile(rf"(ldr \w+, \[{base}), #(\d+)\]")
    offsets = {at: int(m[2]) for at, line in enumerate(lines) if (m := load.fullmatch(line))}
    all_plain = len(offsets) == sum(bool(re.search(rf"\b{base}\b", line)) for line in lines)
    for at in (at for at, offset in offsets.items() if offset == size <= _LARGEST_WRITEBACK):
        end = next(n for n in range(at, len(lines)) if not lines[n].startswith("ldr"))
        if all_plain and not lines[end - 1].endswith("!"):
            rest = [load.sub(lambda m: f"{m[1]}, #{int(m[2]) - size}]", x) for x in lines[end:]]
            return [*lines[:at], *lines[at + 1 : end], lines[at] + "!", *rest]
    return [*lines, *f.aside(lambda: f.add(base, base, size))]
