"""GPTQ-style rounding: change a layer's outputs least, rather than its weights.

The method is that of Frantar et al., "GPTQ: Accurate Post-Training Quantization for Generative
Pre-trained Transformers", ICLR 2023 (arXiv:2210.17323).

For an error e in one row of weights, the mean square error of the output is e·H·eᵀ, where the
Hessian H holds the second moments of the inputs. With H = L·Lᵀ that is Σ_k (Σ_{j≥k} e_j·L_jk)². So
the columns are rounded from last to first, each towards the value that cancels its term: the
weights still to be rounded make up for those already done. Pruning is the same, with zero as the
only level.

Weights are [groups, outputs, depth]. `input_rows` is [groups, n, depth]: n im2col rows from the
calibration data. Without them, weights are rounded to nearest.
"""

from collections.abc import Callable

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.quantization import Scheme
from capsc.passes.quantize.qparams import snap

_LONGEST_BLOCK = 1024
"""In columns. It bounds the Cholesky factorization, whose time is cubic."""
_MOST_HESSIAN_ENTRIES = 1 << 22
"""Deep layers are cut into blocks of columns, whose Hessians together fit 32 MB."""
_DAMPING = 0.01
"""The share of the Hessian's mean diagonal that is added to its diagonal, as in GPTQ."""
_SHRINKAGE = 0.25
"""The fewer the rows for each column, the less the correlations between columns are trusted."""


def largest_weight(bits: int) -> int:
    return (1 << bits - 1) - 1


def weight_scales(rows: Array, bits: int, scheme: Scheme) -> Array:
    """A scale for each row. At 4 bits it pays to clip the largest weights, for finer steps."""
    limit = largest_weight(bits)
    whole = np.abs(rows).max(1) / limit
    if bits >= 8:
        return np.asarray(whole)
    rows = rows.astype(np.float32)
    scales = snap(np.outer(np.linspace(1, 0.4, 13), np.maximum(whole, 1e-30)), scheme)
    errors = [
        np.square(np.clip(np.rint(rows / scale), -limit, limit) * scale - rows).sum(1)
        for scale in scales[..., None].astype(np.float32)
    ]
    return np.asarray(scales[np.argmin(errors, 0), np.arange(len(rows))] * (whole > 0))


def round_weights(weights: Array, scales: Array, bits: int, input_rows: Array | None) -> Array:
    """Integers near weights / scales. A column of zeros stays so."""
    limit, live = largest_weight(bits), np.asarray(weights.any(1))

    def nearest(x: Array, scale: Array) -> Array:
        return np.asarray(np.clip(np.rint(x / scale), -limit, limit) * scale)

    if input_rows is None:
        return np.asarray(np.rint(nearest(weights, scales) / scales))
    rounded = _with_error_feedback(weights, scales, input_rows, live, nearest)
    return np.asarray(np.rint(rounded / scales))


def prune(weights: Array, units: Array, count: int, input_rows: Array | None) -> Array:
    """Zero the `count` units that add least to the output. `units` gives each column's unit."""
    if count == 0:
        return weights
    power = 1 if input_rows is None else np.square(input_rows).mean(1)
    energy = np.bincount(units.ravel(), (np.square(weights).sum(1) * power).ravel())
    live = ~np.isin(units, np.argsort(energy, kind="stable")[:count])
    if input_rows is None:
        return np.asarray(weights * live[:, None])
    return _with_error_feedback(weights, np.ones(1), input_rows, live, lambda x, scale: x)


def _with_error_feedback(
    weights: Array,
    scales: Array,
    input_rows: Array,
    live: Array,
    nearest: Callable[[Array, Array], Array],
) -> Array:
    """Round by `nearest`, passing each column's error on. Columns that are not `live` become 0."""
    groups, _, depth = weights.shape
    longest = int(np.clip(_MOST_HESSIAN_ENTRIES // (groups * depth), 16, _LONGEST_BLOCK))
    blocks = -(-depth // longest)
    length = -(-depth // blocks)

    def split(x: Array, fill: float = 0) -> Array:
        """[groups, n, depth] to [groups · blocks, length, n]"""
        x = np.pad(x, [(0, 0), (0, 0), (0, blocks * length - depth)], constant_values=fill)
        return x.transpose(0, 2, 1).reshape(groups * blocks, length, -1)

    rows, alive = split(input_rows), split(live[:, None])
    power = np.einsum("bkn,bkn->bk", rows, rows, dtype=np.float64)
    # What is pruned goes first, then the strongest inputs: those have the most to gain.
    order = np.argsort(np.where(alive[..., 0], power, np.inf), kind="stable")
    at = np.arange(len(order))[:, None], order
    feedback = _feedback(rows[at])
    wanted, alive = split(weights)[at], alive[at]
    steps = split(np.broadcast_to(scales, weights.shape), 1)[at]
    errors = np.zeros_like(wanted)
    for k in reversed(range(length)):
        target = wanted[:, k] + (feedback[:, k, None, k + 1 :] @ errors[:, k + 1 :])[:, 0]
        errors[:, k] = wanted[:, k] - nearest(target, steps[:, k]) * alive[:, k]
    result = np.empty_like(wanted)
    result[at] = wanted - errors
    return result.reshape(groups, blocks * length, -1)[:, :depth].transpose(0, 2, 1)


def _feedback(rows: Array) -> Array:
    """For [blocks, length, n]: at [k, j], how much of the error in column j goes to column k."""
    _, length, count = rows.shape
    rows = rows / np.maximum(np.abs(rows).max((1, 2), keepdims=True), 1e-30)
    hessian = (rows @ rows.transpose(0, 2, 1)).astype(np.float64)
    diagonal = np.einsum("bkk->bk", hessian)
    diagonal += (
        diagonal * (_SHRINKAGE * length / count) + _DAMPING * diagonal.mean(1)[:, None] + 1e-9
    )
    upper = np.linalg.cholesky(hessian).transpose(0, 2, 1)
    return np.ascontiguousarray(upper / np.einsum("bkk->bk", upper)[..., None])
