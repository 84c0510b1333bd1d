"""Convolution with fewer multiplies: an exact Toom-Cook (Winograd) filter along one axis.

The weights keep their 8 or 4 bits in flash, and become int16 on their way into the scratch. That
takes about as long as two products with each, so it pays where a chunk has many tiles.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp.winograd import transforms
from capsc.backends.arm.dsp.winograd.algebra import MOST_POINTS, toom_cook
from capsc.backends.arm.dsp.winograd.cost import Cost, cheapest
from capsc.backends.arm.dsp.winograd.multiply import Multiply
from capsc.backends.arm.dsp.winograd.tiling import BATCHES, WORD, Split, Tiling
from capsc.backends.arm.schedule import scheduled
from capsc.backends.common.flash import flash_of
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_MOST_TAPS = 5
"""In a segment. The transform of a longer one costs more than halving it."""
_MOST_OUTPUTS = 6
"""In a tile. Each takes two registers as it is stored."""
_CHUNK_TILES = (48, 32, 16, 8)
"""Limits on the tiles in a chunk. More would spread the weights' transform little further."""
_PASS_STEPS = (128, 64, 32, 16)
"""Limits on the steps in a pass. More would save few loads and stores of the sums."""
_PADDED_SHARE, _PADDED_BYTES = 1.05, 512
"""The flash that zero weights may add: that share, and so many bytes."""
_WORTHWHILE = 0.99
"""Of the cycles of any variant that takes less memory."""
_CODE_CYCLES = 5000
"""What a layer must save to be worth the longer code, about 1 KiB, that it then has."""


def faster_than(direct: Variants, layer: Layer, op: QConv, target: Target) -> Variants:
    """The variants that no other beats with as few rows and as little scratch."""
    if target.family != "dsp" or max(variant.cycles for variant in direct) < _CODE_CYCLES:
        return []
    rivals = [(v.block_rows, v.scratch_bytes, v.cycles - _CODE_CYCLES) for v in direct]
    found = []
    for new in sorted(variants(layer, op, target), key=lambda v: (v.block_rows, v.scratch_bytes)):
        if all(
            new.cycles < _WORTHWHILE * cycles
            for rows, scratch, cycles in rivals
            if rows <= new.block_rows and scratch <= new.scratch_bytes
        ) and new.cycles < max(variant.cycles for variant in direct):
            found.append(new)
            rivals.append((new.block_rows, new.scratch_bytes, new.cycles))
    return found


def variants(layer: Layer, op: QConv, target: Target) -> Iterator[Variant]:
    """Every tiling that gives the exact sums, whether it pays or not.

    An id has the outputs and taps of F(m, r), its axis, and the tiles, lanes and filters in RAM.
    """
    flash, (_, height, width, _) = flash_of(target), shape_of(layer.output)
    for tiling in _tilings(op, height, width):
        stored = op.groups * tiling.filter_groups * tiling.group_bytes
        cost = cheapest(tiling, target)
        if not cost:
            continue
        chunks = math.ceil(height / tiling.block_rows)
        chunks *= math.ceil(width / (tiling.chunk * tiling.tile_pixels))
        reading = flash.read_stalls(stored, chunks)
        algorithm = f"{tiling.outputs}_{tiling.split.taps}_{('down', 'along')[tiling.split.axis]}"
        held = f"{tiling.chunk}x{2 * tiling.pass_lines}x{tiling.batch.filters}"
        yield Variant(
            id=f"winograd_{algorithm}_{held}",
            scratch_bytes=tiling.scratch_bytes,
            cycles=round(chunks * op.groups * cost.cycles + reading),
            stall_cycles=round(chunks * op.groups * cost.fetch_stalls + reading),
            block_rows=tiling.block_rows,
            emit=partial(_emit, cost),
        )


def _tilings(op: QConv, height: int, width: int) -> Iterator[Tiling]:
    """For an output of that size."""
    for split, outputs in _algorithms(op):
        if outputs > (height, width)[split.axis]:
            continue
        passes = _pass_lines(split)
        for batch in (batch for batch in BATCHES if batch.filters <= split.filters):
            for chunk in _chunks(width, outputs if split.axis else 1, batch.tiles):
                tilings = (Tiling(split, outputs, chunk, lines, batch) for lines in passes)
                yield from filter(_is_compact, tilings)


def _is_compact(tiling: Tiling) -> bool:
    """Whether its zero weights take little flash, and a pass of nibbles fills whole words."""
    op = tiling.op
    if op.weight_bits == 4 and tiling.pass_steps * tiling.batch.filters % 4:
        return False
    weight_bytes = op.weights.size * op.weight_bits / 8
    filter_bytes = tiling.group_bytes / tiling.batch.filters - 2 * WORD
    return filter_bytes * len(op.weights) <= _PADDED_SHARE * weight_bytes + _PADDED_BYTES


def _algorithms(op: QConv) -> Iterator[tuple[Split, int]]:
    """Each split of the window, with each number of outputs in a tile that cannot overflow."""
    if op.input_bits == 16 or op.is_depthwise or (op.weight_bits == 4 and op.weights.min() == -8):
        return
    axes = [n for n in (0, 1) if op.dilations[n] == 1 and op.window[n] > op.strides[n]]
    largest_sum = max(np.abs(each - op.bias).max() for each in op.sum_limits()) if axes else 0
    for axis in axes:
        longest = math.ceil(op.window[axis] / op.strides[axis])
        fewest = math.ceil(longest / _MOST_TAPS)
        for parts in range(fewest, fewest + 1 + (longest > _MOST_TAPS)):
            split = Split(op, axis, parts)
            if parts > fewest and split.taps == math.ceil(longest / fewest):
                continue
            for outputs in range(2, min(MOST_POINTS + 1 - split.taps, _MOST_OUTPUTS) + 1):
                algorithm = toom_cook(outputs, split.taps)
                if algorithm.fits_16_bits and largest_sum << algorithm.scale_bits < 1 << 31:
                    yield split, outputs


def _chunks(width: int, tile_pixels: int, batch_tiles: int) -> list[int]:
    """Tiles in a chunk. A row has equal chunks, and none may reach beyond its end."""
    tiles, most = math.ceil(width / tile_pixels), width // tile_pixels
    limits = {min(limit + -limit % batch_tiles, most) for limit in _CHUNK_TILES}
    return sorted({math.ceil(tiles / math.ceil(tiles / limit)) for limit in limits})


def _pass_lines(split: Split) -> list[int]:
    """Passes are equal too. They may keep the short lines apart, or mix them with the long."""
    found = set()
    for whole in (split.lines, math.gcd(split.lines, split.long_lines)):
        for limit in _PASS_STEPS:
            most = min(max(limit // split.taps_across, 1), whole)
            found.add(next(lines for lines in range(most, 0, -1) if whole % lines == 0))
    return sorted(found)


def _segments(tiling: Tiling) -> Array:
    """The table of capsc_winograd.h."""
    op, split, rows = tiling.op, tiling.split, []
    for number, (row, column, taps) in enumerate(split.segments):
        lane = number % split.lane_segments
        offset = split.lines_of(number - lane) * tiling.line_bytes + 2 * lane
        place = row * op.dilations[0] - op.pads[0], column - op.pads[1]
        rows.append((*place, offset, tiling.outputs + taps - 1))
    return np.array(rows, np.int32)


def _emit(cost: Cost, ctx: EmitContext) -> str:
    tiling, op, layer = cost.tiling, cost.tiling.op, ctx.layer
    _, height, width, channels = layer.input_shapes[0]
    _, output_height, output_width, _ = shape_of(layer.output)
    weights, padding = tiling.pack_weights(), np.full(tiling.split.channels, op.input_zero_point)
    routines = {
        "pack": transforms.pack_input(tiling),
        "transform": transforms.transform_input(tiling),
        "multiply": Multiply(tiling, cost.schedule).routine(),
    }
    fields: dict[str, Field] = {
        "input": ctx.buffer(layer.inputs[0]),
        "output": ctx.buffer(layer.output),
        "scratch": ctx.scratch.offset,
        **{role: scheduled(each, cost.target).define(ctx, role) for role, each in routines.items()},
        "weights": ctx.array("weights", weights),
        "padding": ctx.array("padding", padding.astype(np.int8)),
        "segments": ctx.array("segments", _segments(tiling)),
        "segment_count": len(tiling.split.segments),
        "height": min(height, (output_height - 1) * op.strides[0] + op.span(0) - op.pads[0]),
        "width": width,
        "pixel_bytes": channels,
        "stride_y": op.strides[0],
        "stride_x": op.strides[1],
        "outputs": tiling.outputs,
        "is_vertical": 1 - tiling.split.axis,
        "chunk": tiling.chunk * tiling.tile_pixels,
        "columns": tiling.columns,
        "column_step": tiling.column_step,
        "point_bytes": tiling.point_input_bytes,
        "output_height": output_height,
        "output_width": output_width,
        "output_pixel_bytes": tiling.output_pixel_bytes,
        "groups": op.groups,
        "group_weight_bytes": weights[0].nbytes,
    }
    return ctx.call("winograd", fields)
