"""Pooling, through runtime_c/pulp/capsc_cl_pool.h."""

import math

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common.pools import width_suffix
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.backends.riscv.pulp.memory import ceil_div, fastest_variant
from capsc.backends.riscv.pulp.tiles import Tiling, Work, run_tiles, separate_groups
from capsc.ir.graph import Array, Shape, dtype_of
from capsc.ir.ops import PoolOp, QAveragePool
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_CALL_CYCLES = 150
"""An allowance for a core to find its share of a tile, which takes divisions."""
_ROW_CYCLES = 8
"""An allowance for setting up the hardware loop over one row of a window."""
_MAX_TAP_CYCLES, _AVERAGE_TAP_CYCLES = 3, 6
"""About the instructions in `capsc_xp_max_of` and `capsc_xp_add_lanes`, for four channels."""
_MAX_FINISH_CYCLES, _AVERAGE_FINISH_CYCLES = 30, 110
"""Allowances for addressing and storing four channels. An average also requantizes them."""
_TAP_16BIT_CYCLES = 9
"""Two int16 channels in compiled C: a load, two to four instructions, and 4 for the loop."""


def _word_cycles(op: PoolOp, value_bytes: int) -> int:
    """The time to pool a word of channels of one pixel."""
    height, width = op.size
    tap, finish = _MAX_TAP_CYCLES, _MAX_FINISH_CYCLES
    if isinstance(op, QAveragePool):
        tap, finish = _AVERAGE_TAP_CYCLES, _AVERAGE_FINISH_CYCLES
    return finish + height * (
        _ROW_CYCLES + (tap if value_bytes == 1 else _TAP_16BIT_CYCLES) * width
    )


def _divisors(op: QAveragePool, image: Shape) -> Array:
    """The taps that count in each output row, those in each column, and the multipliers."""
    ones = np.ones(sum(op.output_size(image)))
    taps = op.taps_along(op.counted, image) if op.counted else [ones]
    return np.concatenate([*taps, op.multiplier]).astype(np.int32)


def pool(chip: Cluster, layer: Layer, op: PoolOp) -> Variants:
    image, (height, width) = layer.input_shapes[0], op.size
    table = _divisors(op, image) if isinstance(op, QAveragePool) else None
    dtype, suffix = dtype_of(layer.inputs[0]), width_suffix(layer)
    word_cycles, depth = _word_cycles(op, dtype.itemsize), image[-1]

    def tile_cycles(rows: int, columns: int, channels: int) -> int:
        words = rows * columns * ceil_div(channels * dtype.itemsize, 4)
        return _CALL_CYCLES + ceil_div(words, chip.cores) * word_cycles

    def emit(ctx: EmitContext, tiling: Tiling) -> str:
        function, fill = "max", int(np.iinfo(dtype).min)
        fields: dict[str, Field] = {
            "height": height,
            "width": width,
            "row_step": op.dilations[0] * tiling.pitch,
            "column_step": op.dilations[1] * tiling.work.pixel_bytes,
        }
        if isinstance(op, QAveragePool):
            function, fill = "average", op.input_zero_point
            fields |= {"bias": -fill * math.prod(op.size), "requantization": requantization(op)}
        ctx.use(f"cl_pool{suffix}")
        tiles = tiling.fields(ctx, f"capsc_cl_pool_{function}{suffix}", fill, None, table)
        return run_tiles(ctx, "cl_pool", {"tiles": tiles, **fields})

    table_bytes = 0 if table is None else table.nbytes
    works = (
        Work(layer, op, chip.cores, n, depth // n, tile_cycles, table_bytes=table_bytes)
        for n in separate_groups(depth)
    )
    return fastest_variant(chip, layer, (each for work in works for each in work.tilings()), emit)
