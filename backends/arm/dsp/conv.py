"""Direct convolution with SMLAD, at about one cycle for each MAC, on int8 or int16 inputs.

The variants differ in how often they fetch each filter from flash. Tiles may read it there, or from
a copy that is staged in RAM for each call. A call takes a chunk of a row, or a block of rows.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp import winograd
from capsc.backends.arm.dsp.conv_filters import Filters
from capsc.backends.arm.dsp.conv_held import HeldFilters
from capsc.backends.arm.dsp.conv_steps import Steps
from capsc.backends.arm.dsp.conv_walk import Walk
from capsc.backends.arm.dsp.pack import pack_cycles, pack_input
from capsc.backends.arm.dsp.pack_row import RowPacker
from capsc.backends.common.flash import flash_of
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_LARGEST_SEGMENTED_DROP = 30
"""Beyond this, the bits that a segment keeps leave no room for products."""
_BLOCK_ROWS = (2, 3, 4, 6, 8, 12, 16, 24, 32)
_LARGEST_BLOCK = 96
"""Pixels. Staging a filter then takes under 1.5% of the time that is spent using it."""
_ROW_CYCLES, _BLOCK_CYCLES = 30, 110
"""In the driver of blocks: its call for each row, with a division; and for each block, about 70 to
read the descriptor and find the rows, and 40 to enter and leave `multiply`."""
_POINTWISE_BYTES, _BLOCKS_BYTES, _CHUNKS_BYTES = 100, 450, 800
"""For each driver, the code that runs between two calls of `multiply`, with the packing."""


def conv(layer: Layer, op: QConv, target: Target) -> Variants:
    """Those that no other beats in both time and memory, with any that take fewer multiplies."""
    if op.weight_bits == 8 and op.drop > _LARGEST_SEGMENTED_DROP:
        return []
    filters, flash = Filters(_Windows.of(layer, op)), flash_of(target)
    changes_coding = filters.coding(staged=True) is not filters.stored
    may_stage = flash.wait and (
        changes_coding or not flash.holds_constants(filters.group_bytes(False))
    )
    variants = [
        variant
        for staged in ((False, True) if may_stage else (False,))
        for variant in _Variants(Steps(filters, 2, staged, target)).all()
    ]
    direct = [a for a in variants if not any(_beats(b, a) for b in variants)]
    return direct + winograd.faster_than(direct, layer, op, target)


def _beats(a: Variant, b: Variant) -> bool:
    is_no_larger = a.scratch_bytes <= b.scratch_bytes and a.block_rows <= b.block_rows
    return is_no_larger and a.cycles < b.cycles


class _Windows(Im2col):
    """An im2col buffer of int16 elements, in which each window starts a word and is whole words."""

    @classmethod
    def of(cls, layer: Layer, op: QConv) -> "_Windows":
        """Columns are padded only where a window would otherwise start inside a word."""
        tight = cls(layer, op, widens=True)
        if tight.advance % 2 == 0 or tight.output_width == 1:
            return tight
        return replace(tight, column_multiple=2)

    @cached_property
    def depth(self) -> int:
        """An odd window takes in one more element, which a zero weight meets."""
        return super().depth + super().depth % 2

    @cached_property
    def window_step(self) -> int:
        """If a row has one pixel, the next window is that of the next row in a block."""
        return super().window_step if self.output_width > 1 else 2 * self.depth


@dataclass(frozen=True)
class _Variants:
    """Those that stage their filters, or those that do not."""

    steps: Steps

    @property
    def im2col(self) -> Im2col:
        return self.steps.filters.im2col

    def all(self) -> Iterator[Variant]:
        im2col = self.im2col
        widens_one_pixel = self._is_whole_words and im2col.output_width == 1
        if (self._needs_no_buffer or widens_one_pixel) and not self.steps.staged:
            yield self._in_place()
        if not self._needs_no_buffer:
            yield from map(self._chunks, im2col.chunks)
        if im2col.groups == im2col.phases == 1:
            yield from map(self._blocks, self._block_rows)
            held = HeldFilters(im2col, self.steps.target)
            if held.is_possible and not self.steps.staged:
                yield self._by_blocks("held", held, 1)

    @property
    def _is_whole_words(self) -> bool:
        """Whether each window is a pixel of the input that can be loaded by words."""
        im2col = self.im2col
        return im2col.op.is_pointwise and im2col.inputs * im2col.input_bytes % 4 == 0

    @property
    def _needs_no_buffer(self) -> bool:
        return self._is_whole_words and self.im2col.input_bytes == 2

    @property
    def _block_rows(self) -> list[int]:
        height, width = self.im2col.layer.steps, self.im2col.output_width
        most = _LARGEST_BLOCK // width if flash_of(self.steps.target).wait else 0
        return sorted({1, *(min(rows, height) for rows in _BLOCK_ROWS if rows <= most)})

    def _in_place(self) -> Variant:
        im2col = self.im2col
        steps = replace(self.steps, widens=im2col.input_bytes == 1)
        walk = Walk(steps, {im2col.output_width: im2col.layer.steps}, "pointwise_fn")
        (variant,) = im2col.in_place(0, lambda: (walk.routine(), steps.filters.pack()[0]))
        return self._variant("in_place", walk, variant.cycles, _POINTWISE_BYTES, variant.emit)

    def _chunks(self, chunk: int) -> Variant:
        im2col = self.im2col
        rows = im2col.groups * im2col.layer.steps
        calls = {count: n * rows for count, n in Counter(im2col.counts(chunk)).items()}
        walk = Walk(self.steps, calls, buffer_bytes=im2col.size(chunk))
        pixel_cycles = pack_cycles(im2col.inputs, im2col.input_bytes)
        cycles = sum(n * im2col.fill_cycles(count, pixel_cycles) for count, n in calls.items())

        def emit(ctx: EmitContext) -> str:
            routines: dict[str, Field] = {
                "pack": pack_input(im2col).define(ctx, "pack"),
                "multiply": walk.routine().define(ctx, "multiply"),
                "chunk": chunk,
            }
            return ctx.call("conv", im2col.fields(ctx, self.steps.filters.pack()) | routines)

        return self._variant(
            f"im2col_{chunk}", walk, cycles, _CHUNKS_BYTES, emit, walk.buffer_bytes
        )

    def _blocks(self, rows: int) -> Variant:
        im2col, height, width = self.im2col, self.im2col.layer.steps, self.im2col.output_width
        calls = Counter(min(rows, height - y) * width for y in range(0, height, rows))
        strip = self._strip_bytes
        uneven = 0 if strip == width * im2col.window_step else strip
        walk = Walk(self.steps, calls, "conv_block_multiply_fn", rows * strip, uneven)
        return self._by_blocks(f"rows_{rows}", walk, rows)

    @property
    def _strip_bytes(self) -> int:
        """The im2col buffer for one whole row."""
        return 0 if self._needs_no_buffer else self.im2col.size(self.im2col.output_width)

    def _by_blocks(self, name: str, walk: Walk | HeldFilters, rows: int) -> Variant:
        im2col, layer, op = self.im2col, self.im2col.layer, self.im2col.op
        packer = None if self._needs_no_buffer else RowPacker(im2col)
        row_cycles = _ROW_CYCLES + (op.window[0] * packer.cycles if packer else 0)
        cycles = layer.steps * row_cycles + -(-layer.steps // rows) * _BLOCK_CYCLES

        def emit(ctx: EmitContext) -> str:
            fields: dict[str, Field] = {
                "input": ctx.buffer(layer.inputs[0]),
                "output": ctx.buffer(layer.output),
                "scratch": ctx.scratch.offset,
                "pack": packer.routine().define(ctx, "pack") if packer else None,
                "multiply": walk.routine().define(ctx, "multiply"),
                "weights": ctx.array("weights", walk.filters.pack()[0]),
                "block_rows": rows,
                "output_height": layer.steps,
                "output_width": im2col.output_width,
                "height": layer.input_shapes[0][1],
                "window_height": op.window[0],
                "stride_y": op.strides[0],
                "dilation_y": op.dilations[0],
                "top": op.pads[0],
                "cell_bytes": 2 * im2col.inputs,
                "strip_bytes": self._strip_bytes,
            }
            return ctx.call("conv_block", fields)

        return self._variant(
            name, walk, cycles, _BLOCKS_BYTES, emit, rows * self._strip_bytes, rows
        )

    def _variant(
        self,
        name: str,
        walk: Walk | HeldFilters,
        driver_cycles: float,
        driver_bytes: int,
        emit: Callable[[EmitContext], str],
        buffer_bytes: int = 0,
        rows: int = 1,
    ) -> Variant:
        staged, stalls = self.steps.staged, round(walk.stalls(driver_bytes))
        return Variant(
            id=name + "_staged" * staged,
            scratch_bytes=buffer_bytes + staged * self.steps.filters.group_bytes(staged),
            cycles=round(driver_cycles + walk.cycles) + stalls,
            stall_cycles=stalls,
            emit=emit,
            block_rows=rows,
            contiguous=rows > 1,
        )
