"""Packing a whole input row for im2col, in a routine that knows its length and its padding.

A first layer's pixels have so few channels that the calls and loops of `pack_input`, which takes
any part of a row, cost more than the values do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from capsc.backends.arm.dsp.pack import SIGNED_LOADS, copy_cycles, copy_words, widen
from capsc.backends.arm.thumb import LARGEST_OFFSET, Function
from capsc.backends.common.im2col import Im2col
from capsc.backends.common.routine import Routine

_CELL, _PIXEL, _PADDING, _COLUMNS_LEFT, _ROUNDS_LEFT = "r0", "r1", "r3", "r2", "lr"
_VALUES, _SPARE = ("r4", "r5", "r6", "r7"), "r12"
_MOST_LOADS, _MOST_PADDING_STORES = 12, 4
"""In the round of a loop. The code is fetched anew for each block, so it must stay short."""
_CALL_CYCLES = 50
"""25 in the driver to find the row, with a division, and 25 to save registers and start loops."""
_ROUND_CYCLES = 6
"""Two ADD, a SUBS and a taken branch."""


@dataclass(frozen=True)
class RowPacker:
    """For a layer with one group and one phase."""

    im2col: Im2col

    @property
    def columns(self) -> int:
        im2col = self.im2col
        return (im2col.output_width - 1) * im2col.advance + im2col.op.window[1]

    @property
    def cycles(self) -> float:
        """For one call. A load takes a cycle and a quarter, as they go in runs of four."""
        if self._is_one_run:
            return _CALL_CYCLES + copy_cycles(self.columns * self._loads, 2)
        load = 1.25 + (4 if self._channels_in_load == 4 else 1)
        rounds = math.ceil(self._loads / _MOST_LOADS) / self._columns_in_round(_MOST_LOADS)
        return _CALL_CYCLES + self.columns * (self._loads * load + rounds * _ROUND_CYCLES)

    def routine(self) -> Routine:
        im2col, op = self.im2col, self.im2col.op
        order = " Each four channels go in the order 0, 2, 1, 3." * (self._channels_in_load == 4)
        f = Function(
            "conv_block_pack_fn",
            f"Packs a row of int{8 * im2col.input_bytes} pixels of {im2col.inputs} channels as"
            f" int16, into {self.columns} columns that are {im2col.column_bytes} bytes apart."
            + order,
            ("the row's cell in the first column", "the row, or NULL for a row of padding"),
            {
                f"{_CELL} {_PIXEL}": "the cell and the pixel, advancing",
                "r2-r12": "rounds left (r2), the padding value twice (r3), and values",
                _ROUNDS_LEFT: "rounds left in a long pixel",
            },
        )
        if self._is_one_run:
            copy_words(f, _PIXEL, _CELL, self.columns * self._loads, widen)
            return f.routine()
        if max(op.pads) > 0:
            f.set(_PADDING, (op.input_zero_point & 0xFFFF) * 0x10001)
        outside, done = f.label(), f.label()
        has_padding_rows = max(op.pads[0], op.pads[2]) > 0
        f(*[f"cmp {_PIXEL}, #0", f"beq {outside}f"] * has_padding_rows)
        places = [n * im2col.column_step - op.pads[1] for n in range(self.columns)]
        inside = [x for x in places if 0 <= x < im2col.layer.input_shapes[0][2]]
        before = sum(x < 0 for x in places)
        self._columns(f, before, is_padding=True)
        f.add(_PIXEL, _PIXEL, inside[0] * self._pixel_bytes if inside else 0)
        self._columns(f, len(inside), is_padding=False)
        self._columns(f, self.columns - before - len(inside), is_padding=True)
        if has_padding_rows:
            f(f"b {done}f")
            f.place(outside)
            self._columns(f, self.columns, is_padding=True)
            f.place(done)
        return f.routine()

    @property
    def _pixel_bytes(self) -> int:
        return self.im2col.inputs * self.im2col.input_bytes

    @property
    def _channels_in_load(self) -> int:
        return 1 if self._pixel_bytes % 4 else 4 // self.im2col.input_bytes

    @property
    def _loads(self) -> int:
        """In a pixel."""
        return self.im2col.inputs // self._channels_in_load

    @property
    def _is_one_run(self) -> bool:
        """Whether both the row and its cells are whole words, one after another."""
        return self.im2col.op.is_pointwise and self._channels_in_load == 4

    def _columns_in_round(self, most: int) -> int:
        furthest = max(self.im2col.column_bytes, self.im2col.column_step * self._pixel_bytes)
        return max(min(most // self._loads, LARGEST_OFFSET // furthest), 1)

    def _columns(self, f: Function, count: int, is_padding: bool) -> None:
        """Fill so many columns, and move the pointers past them."""
        most = _MOST_PADDING_STORES if is_padding else _MOST_LOADS
        cell_step, pixel_step = (
            self.im2col.column_bytes,
            self.im2col.column_step * self._pixel_bytes,
        )
        stored, loaded = (
            2 * self._channels_in_load,
            self._channels_in_load * self.im2col.input_bytes,
        )

        def advance(cell: int, pixel: int) -> None:
            f.add(_CELL, _CELL, cell)
            f.add(_PIXEL, _PIXEL, 0 if is_padding else pixel)

        def move(columns: int, loads: int) -> None:
            places = [(column, load) for column in range(columns) for load in range(loads)]
            sources = [(_PIXEL, column * pixel_step + load * loaded) for column, load in places]
            targets = [column * cell_step + load * stored for column, load in places]
            self._move(f, None if is_padding else sources, targets)

        def part_of_pixel(loads: int) -> None:
            move(1, loads)
            advance(loads * stored, loads * loaded)

        def whole_columns(columns: int) -> None:
            looped = self._loads if self._loads > 2 * most else 0
            if looped:
                _repeat(f, _ROUNDS_LEFT, looped, most, part_of_pixel)
            else:
                move(columns, self._loads)
            advance(columns * cell_step - looped * stored, columns * pixel_step - looped * loaded)

        _repeat(f, _COLUMNS_LEFT, count, self._columns_in_round(most), whole_columns)

    def _move(self, f: Function, sources: list[tuple[str, int]] | None, targets: list[int]) -> None:
        """With no sources, it stores the padding value."""
        channels = self._channels_in_load
        load = "ldr" if channels > 1 else SIGNED_LOADS[self.im2col.input_bytes]
        values = f.stream(sources, _VALUES, load) if sources else [_PADDING] * len(targets)
        for x, target in zip(values, targets, strict=True):
            parts = [x] if channels < 4 else [_SPARE if sources else x, x]
            if channels == 4 and sources:
                widen(f, _SPARE, x, x)
            for number, part in enumerate(parts):
                f(f"{'str' if channels > 1 else 'strh'} {part}, [{_CELL}, #{target + 4 * number}]")


def _repeat(f: Function, counter: str, count: int, most: int, write: Callable[[int], None]) -> None:
    """Have `write` do `count` things in all: `most` in each round of a loop, and then the rest."""
    rounds, rest = divmod(count, most)
    if rounds > 1:
        f.set(counter, rounds)
        again = f.place()
        write(most)
        f(f"subs {counter}, {counter}, #1", f"bne {again}b")
    elif rounds:
        write(most)
    if rest:
        write(rest)
