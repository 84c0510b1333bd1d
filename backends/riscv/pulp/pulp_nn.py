"""Convolution and dense layers through the user's copy of PULP-NN.

Its last step is clip((k · Σ w·u + λ) >> 32) to 0 … 255, for unsigned inputs u. With u = x + 128,
k = multiplier · 2^shift and λ = k · (bias − 128 Σ w) + 2^31 + (zero_point + 128) · 2^32, that is
128 more than `RequantizingOp.finish`. So the reference needs no second arithmetic.
"""

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import ceil_div, fastest, variant_of
from capsc.backends.riscv.pulp.tiles import Tiling, Weights, Work, lengths, run_tiles
from capsc.ir.errors import UsageError
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Cluster, Target

_FACTOR_BYTES = 16
"""The bytes of one channel's k and λ, both int64."""
_CALL_CYCLES, _PIXEL_CYCLES, _OUTPUT_CYCLES = 300, 150, 40
"""Allowances for a call, for setting up a pixel's im2col, and for requantizing in 64 bits."""


def check_cores(target: Target) -> None:
    assert target.cluster
    if (cores := target.cluster.cores).bit_count() > 1:
        raise UsageError(
            f"PULP-NN cannot share its work among {cores} cores.",
            "Give --cores a power of two, or leave out --kernels.",
        )


def _factors(op: QConv) -> tuple[Array, Array] | None:
    """k and λ, unless a product could overflow."""
    weights = op.weights.reshape(len(op.weights), -1).astype(np.int64)
    k = np.broadcast_to(op.multiplier, len(weights)).astype(np.int64) << op.shift
    start = op.bias - 128 * weights.sum(1)
    if (np.abs(k).astype(float) * (255 * np.abs(weights).sum(1) + np.abs(start))).max() > 2**62:
        return None
    return k, k * start + (1 << 31) + (op.zero_point + 128 << 32)


def _split(depth: int, cores: int, rows: int, columns: int, channels: int) -> tuple[int, str]:
    """The cycles and the name of the library's fastest function for a tile.

    `depth` is the number of weights in a filter.
    """

    def cycles(pixels: int, channels: int) -> int:
        im2col, macs = 2 * depth, depth * 2 // 3  # allowances: 2 cycles a byte, and 2/3 a MAC
        return _CALL_CYCLES + pixels * (_PIXEL_CYCLES + im2col + channels * (_OUTPUT_CYCLES + macs))

    splits = [
        (cycles(ceil_div(rows, cores) * columns, channels), "Ho"),
        (cycles(rows * columns, ceil_div(channels, cores)), "Co"),
    ]
    if columns % 2 == 0 and cores > 1:
        splits += [(cycles(ceil_div(rows, cores // 2) * columns // 2, channels), "HoWo")]
    return min(splits)


def conv(chip: Cluster, layer: Layer, op: QConv) -> Variants:
    is_plain = op.bits == op.weight_bits == 8 and op.dilations == (1, 1) and not op.is_depthwise
    if not is_plain or not (factors := _factors(op)):
        return []
    depth, outputs = op.weights[0].size, len(op.weights) // op.groups

    def split_of(tiling: Tiling) -> str:
        _, name = _split(depth, chip.cores, tiling.rows, tiling.columns, tiling.work.slice)
        return name

    def emit(ctx: EmitContext, tiling: Tiling) -> str:
        step = tiling.work.slice
        slices = [
            part[group + at : group + min(at + step, outputs)].ravel().view(np.int8)
            for group in range(0, len(op.weights), outputs)
            for at in range(0, outputs, step)
            for part in (*(each.astype("<i8") for each in factors), op.weights)
        ]
        weights = np.concatenate(slices).reshape(op.groups, -1)
        compute = "capsc_cl_pulp_nn_compute"
        fields: dict[str, Field] = {
            "tiles": tiling.fields(ctx, compute, op.input_zero_point, weights, None),
            "split": f"CAPSC_CL_{split_of(tiling).upper()}_PARALLEL",
            "columns_at": tiling.scratch_at,
            "low": op.low,
            "high": op.high,
        }
        return run_tiles(ctx, "cl_pulp_nn", fields)

    works = (
        Work(
            layer,
            op,
            chip.cores,
            op.groups,
            channels,
            lambda *tile: _split(depth, chip.cores, *tile)[0],
            Weights(channels * (_FACTOR_BYTES + depth)),
            scratch_bytes=2 * chip.cores * depth,
            is_flipped=True,
        )
        for channels in lengths(outputs, 4)
    )
    best = fastest(chip, (tiling for work in works for tiling in work.tilings()))
    return variant_of(best, emit, f"pulp_nn_conv_{split_of(best)}_parallel") if best else []
