"""The weights of a matrix product, in the order that its tile reads them.

Each group of filters has its biases, then its weights step by step, and then for each filter its
excess weights and its multiplier. All are words. An excess weight is the low byte of its word.
Above it is the place of its input, counted from the window's end. So that word is negative, which a
multiplier never is.
"""

from dataclasses import dataclass

import numpy as np

from capsc.backends.common.scalar.tiles import Tile
from capsc.ir.graph import Array

PAIR_OFFSET = 129
"""CAPSC_PAIR_OFFSET: added to the first input of each pair, to make it positive."""


@dataclass(frozen=True)
class Filters:
    """What one matrix product multiplies by."""

    weights: Array
    """[filters, depth], in the order of a window."""
    bias: Array
    multipliers: Array


def is_excess(weights: Array) -> Array:
    """For each pair of [filters, depth] weights, whether its sum may overflow the upper half."""
    first, second = weights[:, 0::2].astype(np.int32), weights[:, 1::2].astype(np.int32)
    first_ends = first * (PAIR_OFFSET - 128), first * (PAIR_OFFSET + 127)
    second_ends = second * -128, second * 127
    least = np.minimum(*first_ends) + np.minimum(*second_ends) - (second < 0)
    greatest = np.maximum(*first_ends) + np.maximum(*second_ends) - (second < 0)
    return np.asarray((least < -(1 << 15)) | (greatest >= 1 << 15))


def packed(tile: Tile, filters: Filters) -> Array:
    count, product = len(filters.weights), tile.product
    firsts = np.minimum(np.arange(0, count, tile.filters), count - tile.filters)
    members = firsts[:, None] + np.arange(tile.filters)
    weights, bias = filters.weights.astype(np.int64), filters.bias.astype(np.int64)
    if product.is_paired:
        first, second = weights[:, 0::2], weights[:, 1::2]
        bias = bias - PAIR_OFFSET * first.sum(1) + (second < 0).sum(1)
        excess = np.where(is_excess(weights), first, 0)
        half = 1 << product.weight_bits - 1
        operands = second + half + (first - excess + half << 16)
    else:
        excess, operands = weights[:, :0], weights & (1 << product.weight_bits) - 1
    ends = [_end(*each) for each in zip(excess, filters.multipliers, strict=True)]
    starts = np.concatenate([bias[members], _step_words(tile, operands[members])], axis=1)
    parts = [
        part
        for start, group in zip(starts, members, strict=True)
        for part in (start, *(ends[f] for f in group))
    ]
    return np.concatenate(parts).astype(np.uint32)


def _step_words(tile: Tile, operands: Array) -> Array:
    """From [groups, filters, steps] to [groups, words]. Each round starts a new word."""
    in_word, groups = tile.product.operands_in_word, len(operands)

    def rounds(part: Array, steps: int) -> Array:
        fields = part.transpose(0, 2, 1).reshape(groups, -1, steps * tile.filters)
        fields = np.pad(fields, [(0, 0), (0, 0), (0, -fields.shape[2] % in_word)])
        shifts = tile.product.weight_bits * np.arange(in_word)
        return np.asarray((fields.reshape(groups, -1, in_word) << shifts).sum(2))

    looped = tile.rounds * tile.unroll
    last = [rounds(operands[..., looped:], tile.last_steps)] if tile.last_steps else []
    return np.concatenate([rounds(operands[..., :looped], tile.unroll), *last], axis=1)


def _end(excess: Array, multiplier: int) -> Array:
    """The last words of one filter, given the excess weight of each pair, or 0."""
    (pairs,) = np.nonzero(excess)
    return np.append(2 * (pairs - len(excess)) << 8 | excess[pairs] & 0xFF, multiplier)
