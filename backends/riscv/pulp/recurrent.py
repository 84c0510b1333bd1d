"""Recurrent layers, through runtime_c/pulp/capsc_cl_recurrent.h."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common import recurrent as shared
from capsc.backends.common.recurrent import GROUP, Product
from capsc.backends.emit.c_source import Field, words
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import (
    L1,
    LAYER_CYCLES,
    ceil_div,
    dma_cycles,
    fastest_variant,
    pair_field,
)
from capsc.ir.graph import Array
from capsc.ir.ops import QRecurrent
from capsc.ir.ops.recurrent import GATES
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster

_LANES = 4
_TABLE_BYTES = 1024
_BLOCK_CYCLES = 17
"""For 4 columns of 4 rows: six loads, eight dot products and the loop."""
_GROUP_CYCLES, _TILE_CYCLES, _STEP_CYCLES = 50, 150, 400
"""Allowances: scaling four sums; starting a tile; and a step's transfers, calls and barriers."""
_GROUPS_FOR_A_CORE = (1, 2, 4, 8)
"""In a tile of weights."""


def recurrent(chip: Cluster, layer: Layer, op: QRecurrent) -> Variants:
    tiles = [0, 1, *(chip.cores * count for count in _GROUPS_FOR_A_CORE)]
    schedules = (_Schedule(layer, op, chip.cores, tile) for tile in tiles)
    return fastest_variant(chip, layer, schedules, lambda ctx, schedule: schedule.emit(ctx))


def _pack(weights: Array, multipliers: Array) -> Array:
    blocks = shared.padded_columns(weights, _LANES).reshape(GROUP, -1, _LANES)
    starts = 128 * weights.sum(1, np.int32)
    return words(starts, blocks.transpose(1, 0, 2), multipliers)


@dataclass(frozen=True)
class _Schedule:
    layer: Layer
    op: QRecurrent
    cores: int
    tile: int
    """The groups of rows in a tile of weights, or 0 if they all stay in L1."""

    @property
    def id(self) -> str:
        return f"tiles{self.tile}" if self.tile else "resident"

    @cached_property
    def product(self) -> Product:
        cycles = _GROUP_CYCLES + _BLOCK_CYCLES * ceil_div(self.op.units, _LANES)
        return Product(_pack, lambda ctx: "capsc_cl_recurrent_product", cycles)

    @cached_property
    def group_bytes(self) -> int:
        return self.product.group_bytes(self.op)

    @cached_property
    def layout(self) -> tuple[dict[str, Field], dict[str, Field], int]:
        """The offsets in L1 of the scratch and of the other buffers, and the bytes of them all."""
        op, l1 = self.op, L1()
        offsets, size = shared.scratch_layout(op)
        start = l1.take(size)
        weights = (self.tile or shared.group_count(op)) * self.group_bytes
        tables = (getattr(op, name) is not None for name in shared.TABLE_FIELDS)
        constants = [x.nbytes for x in (op.reset_bias, op.peepholes) if x is not None]
        buffers: dict[str, Field] = {
            "weights": pair_field(l1.pair(weights, bool(self.tile))),
            "input": pair_field(l1.pair(2 * GATES[op.cell] * op.units, True)),
            "output": pair_field(l1.pair(2 * op.units, True)),
            "tables": f"{{{', '.join(str(l1.take(_TABLE_BYTES * used)) for used in tables)}}}",
            "constants": l1.take(sum(constants)),
            "cell": l1.take(2 * op.units),
            "bytes": l1.take(2 * shared.stride_of(op)),
        }
        return {name: start + offset for name, offset in offsets.items()}, buffers, l1.size

    @property
    def l1_bytes(self) -> int:
        return self.layout[2]

    @property
    def cycles(self) -> int:
        groups = shared.group_count(self.op)
        tile = min(self.tile or groups, groups)
        fetch = dma_cycles(tile * self.group_bytes)
        product = ceil_div(tile, self.cores) * self.product.group_cycles
        if self.tile:
            product = fetch + ceil_div(groups, tile) * (_TILE_CYCLES + max(product, fetch))
        cell = ceil_div(self.op.units, self.cores) * shared.portable_cells(self.op).unit_cycles
        steps = shared.pixel_count(self.layer) * (_STEP_CYCLES + product + cell)
        return round(LAYER_CYCLES + (0 if self.tile else fetch) + steps)

    def emit(self, ctx: EmitContext) -> str:
        op, (scratch, buffers, _) = self.op, self.layout
        layer = shared.recurrent_fields(ctx, op, self.product, shared.portable_cells(op))
        layer |= scratch | {"steps": shared.pixel_count(self.layer) // op.batch}
        name = ctx.define("cl_recurrent", {"layer": layer, "tile_groups": self.tile, **buffers})
        return f"capsc_cl_recurrent_run(team, &{name});"
