"""Direct convolution with SMLAD, at about one cycle for each MAC, on int8 or int16 inputs.

The variants differ in how often they fetch each filter from flash. Tiles may read it there, or from
a copy that is staged in RAM for each call. A call takes a chunk of a row, or a block of rows.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp import pack, winograd
from capsc.backends.arm.dsp.conv_filters import Filters
from capsc.backends.arm.dsp.conv_steps import Steps
from capsc.backends.arm.dsp.conv_walk import Walk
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
_ENOUGH_PIXELS = 48
"""In a block. Staging a filter then takes under 3% of the time that is spent using it."""
_ROW_CYCLES, _CALL_CYCLES = 35, 70
"""In a driver of blocks: its call for each row, with a division; and the call of `multiply`."""
_IM2COL_DRIVER_BYTES, _POINTWISE_DRIVER_BYTES = 700, 250
"""The code that runs between two calls of `multiply`, as gcc compiles it, with the packing."""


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
        is_run = im2col.op.is_pointwise and im2col.inputs * im2col.input_bytes % 4 == 0
        if (
            is_run
            and not self.steps.staged
            and (im2col.input_bytes == 2 or im2col.output_width == 1)
        ):
            yield self._in_place()
        if not (is_run and im2col.input_bytes == 2):
            yield from map(self._chunks, im2col.chunks)
        if is_run:
            yield from map(self._pointwise_blocks, (1, *self._block_rows))
        elif im2col.groups == im2col.phases == 1:
            yield from map(self._blocks, self._block_rows)

    @property
    def _block_rows(self) -> list[int]:
        height, width = self.im2col.layer.steps, self.im2col.output_width
        if not flash_of(self.steps.target).wait:
            return []
        useful = {min(rows, height) for rows in _BLOCK_ROWS if rows * width <= 2 * _ENOUGH_PIXELS}
        return sorted(useful - {1})

    def _in_place(self) -> Variant:
        im2col = self.im2col
        steps = replace(self.steps, widens=im2col.input_bytes == 1)
        walk = Walk(steps, {im2col.output_width: im2col.layer.steps}, "pointwise_fn")
        (variant,) = im2col.in_place(0, lambda: (walk.routine(), steps.filters.pack()[0]))
        return self._variant("in_place", walk, variant.cycles, variant.emit)

    def _chunks(self, chunk: int) -> Variant:
        im2col = self.im2col
        rows = im2col.groups * im2col.layer.steps
        calls = {count: n * rows for count, n in Counter(im2col.counts(chunk)).items()}
        walk = Walk(self.steps, calls, buffer_bytes=im2col.size(chunk))
        cycles = sum(n * self._fill_cycles(count) for count, n in calls.items())

        def emit(ctx: EmitContext) -> str:
            return ctx.call("conv", self._conv_fields(ctx, walk, chunk))

        return self._variant(f"im2col_{chunk}", walk, cycles, emit)

    def _blocks(self, rows: int) -> Variant:
        im2col, height, width = self.im2col, self.im2col.layer.steps, self.im2col.output_width
        strip = im2col.size(width)
        uneven = 0 if strip == width * im2col.window_step else strip
        walk = Walk(self.steps, self._calls(rows), "conv_multiply_fn", rows * strip, uneven)

        def emit(ctx: EmitContext) -> str:
            block = {"output_height": height, "block_rows": rows, "strip_bytes": strip}
            return ctx.call("conv_block", {"conv": self._conv_fields(ctx, walk, width), **block})

        return self._variant(f"rows_{rows}", walk, height * self._fill_cycles(width), emit, rows)

    def _pointwise_blocks(self, rows: int) -> Variant:
        im2col, layer = self.im2col, self.im2col.layer
        values = im2col.output_width * im2col.inputs if im2col.input_bytes == 1 else 0
        calls = self._calls(rows)
        walk = Walk(self.steps, calls, "pointwise_block_fn", 2 * rows * values)
        row = _ROW_CYCLES + (_ROW_CYCLES + pack.copy_cycles(values // 4, 2) if values else 0)

        def emit(ctx: EmitContext) -> str:
            fields: dict[str, Field] = {
                "input": ctx.buffer(layer.inputs[0]),
                "output": ctx.buffer(layer.output),
                "scratch": ctx.scratch.offset,
                "widen": pack.widen_row(values).define(ctx, "widen") if values else None,
                "multiply": walk.routine().define(ctx, "multiply"),
                "weights": ctx.array("weights", self.steps.filters.pack()[0]),
                "height": layer.steps,
                "width": im2col.output_width,
                "block_rows": rows,
            }
            return ctx.call("pointwise_block", fields)

        cycles = layer.steps * row + sum(calls.values()) * _CALL_CYCLES
        return self._variant(f"rows_{rows}", walk, cycles, emit, rows)

    def _calls(self, rows: int) -> dict[int, int]:
        """For blocks of so many rows: how many calls there are with each count of pixels."""
        height, width = self.im2col.layer.steps, self.im2col.output_width
        return Counter(min(rows, height - y) * width for y in range(0, height, rows))

    def _fill_cycles(self, count: int) -> float:
        im2col = self.im2col
        return im2col.fill_cycles(count, pack.pack_cycles(im2col.inputs, im2col.input_bytes))

    def _conv_fields(self, ctx: EmitContext, walk: Walk, chunk: int) -> dict[str, Field]:
        routines: dict[str, Field] = {
            "pack": pack.pack_input(self.im2col).define(ctx, "pack"),
            "multiply": walk.routine().define(ctx, "multiply"),
        }
        return self.im2col.fields(ctx, self.steps.filters.pack()) | routines | {"chunk": chunk}

    def _variant(
        self,
        name: str,
        walk: Walk,
        driver_cycles: float,
        emit: Callable[[EmitContext], str],
        rows: int = 1,
    ) -> Variant:
        staged, is_im2col = self.steps.staged, walk.function_type == "conv_multiply_fn"
        stalls = round(walk.stalls(_IM2COL_DRIVER_BYTES if is_im2col else _POINTWISE_DRIVER_BYTES))
        return Variant(
            id=name + "_staged" * staged,
            scratch_bytes=walk.buffer_bytes + staged * self.steps.filters.group_bytes(staged),
            cycles=round(driver_cycles + walk.cycles) + stalls,
            stall_cycles=stalls,
            emit=emit,
            block_rows=rows,
            contiguous=rows > 1,
        )
