"""The routine of the direct convolution: for each group of filters, its tiles along the pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from capsc.backends.arm.dsp.conv_filters import Filters
from capsc.backends.arm.dsp.conv_steps import SUMS, Steps
from capsc.backends.arm.dsp.conv_tile import Tile
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.schedule import scheduled
from capsc.backends.arm.thumb import LOOP_BYTES, Function
from capsc.backends.common.flash import Flash, flash_of
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine

_LEAST_UNROLLED, _MOST_UNROLLED = 4, 16
"""With fewer steps in a round, the loop costs more than the cache misses that it avoids. With more,
a tile alone outgrows a code cache of 1 KiB."""
_LARGE_CACHE, _MOST_UNROLLED_IN_LARGE_CACHE = 4096, 32
_WORTH_MORE_CODE = 250_000
"""MACs. Doubling the unrolling saves about 2% and takes 800 bytes: here 6 cycles for each byte."""
_CACHE_LINE = 32
"""Code that is not aligned takes one more line."""
_GROUP_CYCLES = 18
"""Moving to the next group or row: 5 for loads, 4 stores, 6 of arithmetic and a taken branch."""
_WALK_BYTES, _BYTES_PER_CYCLE = 100, 3.4
"""The code round the tiles. Most instructions have 4 bytes and take a cycle; most loads have 2."""
_RARE_ODD_PIXEL = 16
"""With so many pixels for each odd one, the odd one's tile would waste the cache."""


@dataclass(frozen=True)
class Walk:
    steps: Steps
    """For two pixels."""
    calls: Mapping[int, int]
    """How many calls the layer makes with each count of pixels."""
    function_type: str = "conv_multiply_fn"
    buffer_bytes: int = 0
    """The staged filters lie this far after the start of the im2col buffer. With no buffer, the
    fifth argument points to them."""
    strip_bytes: int = 0
    """From one row's windows to the next row's, if a call takes rows whose windows do not follow
    on evenly."""

    @property
    def filters(self) -> Filters:
        return self.steps.filters

    @property
    def im2col(self) -> Im2col:
        return self.filters.im2col

    @property
    def flash(self) -> Flash:
        return flash_of(self.steps.target)

    @cached_property
    def runs(self) -> Mapping[int, int]:
        """How many runs of evenly spaced windows there are of each length."""
        return (
            {self.im2col.output_width: self.im2col.layer.steps} if self.strip_bytes else self.calls
        )

    @cached_property
    def cycles(self) -> float:
        """For the whole layer, if flash never waited."""
        filters, tiles = self.filters, self._likely_tiles
        pair, odd = tiles[max(tiles)].cycles, tiles[min(tiles)].cycles
        group = sum(n * (run // 2 * pair + run % 2 * odd) for run, n in self.runs.items())
        group += _GROUP_CYCLES * sum(self.runs.values())
        group += self.steps.staged * filters.staging_cycles * sum(self.calls.values())
        return filters.groups * group

    def stalls(self, driver_bytes: int) -> float:
        """The cycles that the layer waits for its filters, and for code that the driver evicts."""
        filters, flash, calls = self.filters, self.flash, sum(self.calls.values())
        size, groups = filters.group_bytes(staged=False), filters.groups * self.im2col.groups
        if flash.holds_constants(groups * size):
            reading = flash.read_stalls(groups * size)
        elif self.steps.staged or flash.holds_constants(size):
            reading = filters.groups * calls * flash.read_stalls(size)
        else:
            tiles = sum(n * -(-run // 2) for run, n in self.runs.items())
            reading = filters.groups * flash.read_stalls(size, tiles)
        code = driver_bytes + self._likely_bytes(self._likely_tiles)
        return reading + flash.fetch_stalls(code, code / _BYTES_PER_CYCLE, calls)

    def routine(self) -> Routine:
        """Unrolled as far as keeps the loop over groups in the code cache."""
        for tiles in self._unrollings():
            f, size = self._write(tiles)
            if size + _CACHE_LINE <= self._cache_bytes:
                break
        return scheduled(f.routine(), self.steps.target)

    @property
    def _cache_bytes(self) -> int:
        """Flash that never waits is still no reason for long code."""
        return self.flash.code_cache_bytes or LOOP_BYTES

    def _unrollings(self) -> Iterator[dict[int, Tile]]:
        """The tiles, by their pixels, from the longest code down.

        With no tile of one pixel, an odd pixel is paired with the one before it.
        """
        macs = self.im2col.op.macs(*self.im2col.layer.input_shapes)
        has_room = self._cache_bytes >= _LARGE_CACHE and macs >= _WORTH_MORE_CODE
        most = _MOST_UNROLLED_IN_LARGE_CACHE if has_room else _MOST_UNROLLED
        odd = sum(n * (run % 2) for run, n in self.runs.items())
        pixels = sum(n * run for run, n in self.runs.items())
        single, last = replace(self.steps, pixels=1), None
        for unrolled in range(most, _LEAST_UNROLLED - 1, -1):
            tiles = {2: Tile(self.steps, unrolled)} if max(self.runs) > 1 else {}
            if 1 in self.runs or odd * _RARE_ODD_PIXEL > pixels:
                # One odd pixel in a row deserves less of the cache than its pairs.
                tiles[1] = Tile(single, max(unrolled // 3, _LEAST_UNROLLED) if tiles else unrolled)
            if (shapes := [tile.shape for tile in tiles.values()]) != last:
                last = shapes
                yield tiles

    @cached_property
    def _likely_tiles(self) -> dict[int, Tile]:
        """Those that `routine` will choose, or nearly, without writing any code."""
        for tiles in self._unrollings():
            if self._likely_bytes(tiles) <= self._cache_bytes:
                break
        return tiles

    def _likely_bytes(self, tiles: dict[int, Tile]) -> float:
        return _WALK_BYTES + sum(tile.instructions for tile in tiles.values()) * _BYTES_PER_CYCLE

    def _write(self, tiles: dict[int, Tile]) -> tuple[Function, int]:
        """The function, and the bytes of its loop over groups."""
        f, im2col, lanes = self._function(), self.im2col, self.filters.lanes
        if not self._stages_after_buffer:
            f(f"str {X}, {f.slot('first window')}")
        if self.strip_bytes:
            f(f"str r3, {f.slot('pixels')}")
        elif 2 in tiles:
            f.set("r4", im2col.window_step)
            f("subs r3, r3, #1", f"mla r3, r3, r4, {X}", f"str r3, {f.slot('last window')}")
        f.set("r3", im2col.outputs - lanes)
        f.add(X, X, self.buffer_bytes if self._stages_after_buffer else 0)
        outside, group = f.code_bytes, f.place()
        f(f"str r2, {f.slot('output')}")
        if im2col.outputs > lanes:
            f(f"str r2, {f.slot('group output')}", f"str r3, {f.slot('channels left')}")
        if self.steps.staged:
            self._stage(f)
        for tile in tiles.values():
            tile.prepare(f)
        if self.strip_bytes:
            self._rows(f, tiles)
        else:
            self._pixels(f, tiles)
        if im2col.outputs > lanes:
            self._next_group(f, group)
        return f, f.code_bytes - outside

    @property
    def _stages_after_buffer(self) -> bool:
        """If so, X points to the staged filters between groups, and no slot need keep it."""
        return self.steps.staged and self.buffer_bytes > 0

    def _stage(self, f: Function) -> None:
        f.comment("Copy this group's filters to RAM")
        if not self._stages_after_buffer:
            f(f"ldr {X}, {f.fifth_argument()}")
        self.filters.stage(f, W, X)
        f(f"str {W}, {f.slot('next filters')}")
        f.add(W, X, -self.filters.group_bytes(staged=True))
        if self._stages_after_buffer:
            f.add(X, W, -self.buffer_bytes)
        else:
            f(f"ldr {X}, {f.slot('first window')}")

    def _rows(self, f: Function, tiles: dict[int, Tile]) -> None:
        width = self.im2col.output_width
        to_last = (width - 1) * self.im2col.window_step
        f(f"ldr r3, {f.slot('pixels')}")
        row = f.place()
        f.add("r2", X, to_last)
        f(f"str r3, {f.slot('pixels left')}", f"str r2, {f.slot('last window')}")
        self._pixels(f, tiles)
        f.comment("The next row")
        f(f"ldr {X}, {f.slot('last window')}", f"ldr r3, {f.slot('pixels left')}")
        if 1 in tiles:
            self._move_output(f, self.im2col.output_step)
        f.add(X, X, self.strip_bytes - to_last)
        f.add("r3", "r3", -width)
        f("cmp r3, #0", f"bne {row}b")

    def _pixels(self, f: Function, tiles: dict[int, Tile]) -> None:
        odd, done, pair = f.label(), f.label(), f.label()
        parities = {run % 2 for run in self.runs}
        if 2 in tiles:
            if 1 in self.runs:
                f(f"ldr r2, {f.slot('last window')}", f"cmp {X}, r2", f"beq {odd}f")
            f.comment("Two pixels at a time")
            f.place(pair)
            tiles[2].write(f)
            f(
                f"blo {pair}b",
                *[f"bhi {done}f"] * (1 in parities and (0 in parities or 1 not in tiles)),
            )
        f.place(odd)
        if 1 in tiles:
            f.comment("One pixel")
            tiles[1].write(f)
        elif 1 in parities:
            f.comment("An odd pixel goes with the one before it")
            f.add(X, X, -self.im2col.window_step)
            self._move_output(f, -self.im2col.output_step)
            f(f"b {pair}b")
        f.place(done)

    def _move_output(self, f: Function, size: int) -> None:
        f(f"ldr r2, {f.slot('output')}")
        f.add("r2", "r2", size)
        f(f"str r2, {f.slot('output')}")

    def _next_group(self, f: Function, label: int) -> None:
        filters, size = self.filters, self.im2col.op.bits // 8
        f.comment("The next group of channels")
        f(f"ldr r3, {f.slot('channels left')}", f"ldr r2, {f.slot('group output')}")
        f(f"mov {X}, {W}" if self._stages_after_buffer else f"ldr {X}, {f.slot('first window')}")
        if self.steps.staged:
            f(f"ldr {W}, {f.slot('next filters')}")
        else:
            f.add(W, W, filters.group_bytes(staged=False))
        if self.im2col.outputs % filters.lanes:
            f(f"movs r4, #{filters.lanes}", "cmp r3, r4", "it lt", "movlt r4, r3")
            f(f"add r2, r2, r4, lsl #{size // 2}", "cmp r3, #0", "sub r3, r3, r4", f"bgt {label}b")
        else:
            f(f"adds r2, r2, #{filters.lanes * size}", f"subs r3, r3, #{filters.lanes}")
            f(f"bge {label}b")

    def _function(self) -> Function:
        filters, op = self.filters, self.im2col.op
        _, arguments = multiply_signature(not self.buffer_bytes)
        sums = "64-bit sums, each low word first" if op.weight_bits == 16 else "sums"
        paired = "; until rounding, an odd channel's is 256 times its sum plus its neighbour's"
        place = "after the im2col buffer" if self.buffer_bytes else "at the fifth argument"
        return Function(
            self.function_type,
            f"Computes output pixels of {self.im2col.describe()}, from int{op.input_bits or 8}"
            f" inputs and int{op.weight_bits} weights. For each group of {filters.lanes} channels,"
            f" it {f'copies the filters to RAM, {place}, and ' * self.steps.staged}takes the pixels"
            " two at a time.",
            arguments,
            {
                W: "the filters of this group",
                X: "the window of the tile's first pixel",
                "r2-r5": "inputs and weights; then multipliers, the output address and its offset",
                " ".join(SUMS[0]): f"the first pixel's {sums}" + paired * filters.is_paired,
                " ".join(SUMS[1]): "the second pixel's; in a tile of one pixel, more operands and"
                " (lr) the end of the weights",
            },
        )
