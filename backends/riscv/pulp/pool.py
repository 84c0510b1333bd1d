"""Pooling, through runtime_c/pulp/capsc_cl_pool.h."""

import math

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.backends.riscv.pulp.memory import ceil_div, fastest_kernel
from capsc.backends.riscv.pulp.tiles import Tiling, Work, run_tiles, separate_groups
from capsc.ir.graph import Array, Shape
from capsc.ir.ops import PoolOp, QAveragePool
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster


def _divisors(op: QAveragePool, image: Shape) -> Array:
    """The taps that count in each output row, those in each column, and the multipliers."""
    ones = np.ones(sum(op.output_size(image)))
    taps = op.taps_along(op.counted, image) if op.counted else [ones]
    return np.concatenate([*taps, op.multiplier]).astype(np.int32)


def pool(chip: Cluster, layer: Layer, op: PoolOp) -> Variants:
    image, (height, width) = layer.input_shapes[0], op.size
    table = _divisors(op, image) if isinstance(op, QAveragePool) else None
    word_cycles = 30 + height * (8 + 3 * width) if table is None else 110 + height * (8 + 6 * width)

    def tile_cycles(rows: int, columns: int, channels: int) -> int:
        return 150 + ceil_div(rows * columns * ceil_div(channels, 4), chip.cores) * word_cycles

    def emit(ctx: EmitContext, tiling: Tiling) -> str:
        function, fill = "max", -128
        fields: dict[str, Field] = {
            "height": height,
            "width": width,
            "row_step": op.dilations[0] * tiling.pitch,
            "column_step": op.dilations[1] * tiling.work.cell,
        }
        if isinstance(op, QAveragePool):
            function, fill = "average", op.input_zero_point
            fields |= {"bias": -fill * math.prod(op.size), "requantization": requantization(op)}
        tiles = tiling.fields(ctx, f"capsc_cl_pool_{function}", fill, None, table)
        return run_tiles(ctx, "cl_pool", {"tiles": tiles, **fields})

    table_bytes = 0 if table is None else table.nbytes
    works = (
        Work(layer, op, chip.cores, n, image[3] // n, tile_cycles, table_bytes=table_bytes)
        for n in separate_groups(image[3])
    )
    return fastest_kernel(chip, layer, (each for work in works for each in work.tilings()), emit)
