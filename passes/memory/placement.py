"""Give each buffer an offset, so that no two use a byte at the same time.

Buffers are compared row by row. So an output can start just below its input, and grow into the
rows that are no longer needed.
"""

import operator
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from capsc.ir.plan import ALIGNMENT, Lifetime
from capsc.passes.memory.lifetimes import peak

Clash = tuple[int, int]
"""The differences of two offsets that are ruled out: all those strictly between these."""

_EFFORT = 100_000
"""How many comparisons of two buffers the search may make. Unlike a time limit, it repeats."""


class _Packing(NamedTuple):
    """The arena size and the offsets that first fit gives, for one order of the buffers."""

    height: int
    offsets: list[int]
    order: list[int]


def align(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def clash(a: Lifetime, b: Lifetime) -> Clash | None:
    """The values of b's offset minus a's at which they would overlap while live, if any."""
    a_birth, a_death = a.birth[:, None], a.death[:, None]
    a_start, a_end, b_start, b_end = (
        a.edges[:-1, None],
        a.edges[1:, None],
        b.edges[:-1],
        b.edges[1:],
    )
    together = (a_birth <= b.death) & (b.birth <= a_death)
    # An op that works in place may write from the address that it reads, or from below it.
    b_follows = (a_death % 2 == 0) & (a_death + 1 == b.birth)
    a_follows = (b.death % 2 == 0) & (b.death + 1 == a_birth)
    matters = together | b_follows | a_follows
    if not matters.any():
        return None
    low = np.where(b_follows, a_start - b_start, a_start - b_end)
    high = np.where(a_follows, a_start - b_start, a_end - b_start)
    return int(low[matters].min()), int(high[matters].max())


class _Packer:
    """First fit: each buffer in turn takes the lowest offset that those before it leave."""

    def __init__(self, lifetimes: Sequence[Lifetime]) -> None:
        self.sizes = [each.size for each in lifetimes]
        self.clashes: list[dict[int, Clash]] = [{} for _ in lifetimes]
        first = np.array([each.birth.min() for each in lifetimes])
        last = np.array([each.death.max() for each in lifetimes])
        reaches = last[:, None] + 1 >= first
        last_birth = np.array([each.birth.max() for each in lifetimes])
        first_death = np.array([each.death.min() for each in lifetimes])
        outlasts = first_death[:, None] >= last_birth
        every_part_meets = (outlasts & outlasts.T).tolist()  # the usual case, and a quick one
        for i, j in np.argwhere(np.triu(reaches & reaches.T, 1)).tolist():
            if not (self.sizes[i] and self.sizes[j]):
                continue
            whole = (-self.sizes[j], self.sizes[i])
            if found := whole if every_part_meets[i][j] else clash(lifetimes[i], lifetimes[j]):
                self.clashes[j][i], self.clashes[i][j] = found, (-found[1], -found[0])

    def pack(self, order: list[int]) -> _Packing:
        offsets: dict[int, int] = {}
        for index in order:
            offsets[index] = self._lowest_offset(index, offsets)
        return self._packing(offsets, order)

    def _repack(self, old: _Packing, order: list[int], moved: int) -> _Packing:
        """`pack(order)`, or `old` if that is lower. The orders differ only in the place of `moved`.

        A buffer keeps its offset unless one that it clashes with has moved.
        """
        offsets, stale = dict[int, int](), {moved, *self.clashes[moved]}
        for index in order:
            offset = self._lowest_offset(index, offsets) if index in stale else old.offsets[index]
            offsets[index] = offset
            if offset != old.offsets[index]:
                if offset + self.sizes[index] > old.height:
                    return old
                stale.update(self.clashes[index])
        return self._packing(offsets, order)

    def _lowest_offset(self, index: int, offsets: dict[int, int]) -> int:
        offset, near = 0, self.clashes[index].items()
        ruled_out = [(offsets[n] + a, offsets[n] + b) for n, (a, b) in near if n in offsets]
        for low, high in sorted(ruled_out):
            if low >= offset:
                break
            if offset < high:
                offset = align(high)
        return offset

    def _packing(self, offsets: dict[int, int], order: list[int]) -> _Packing:
        placed = [offsets[index] for index in range(len(order))]
        return _Packing(max(map(operator.add, placed, self.sizes)), placed, order)

    def improve(self, best: _Packing, enough: int) -> _Packing:
        """Hill-climb until the arena is no larger than `enough`, or the effort is spent.

        Each try moves one buffer in the order: most often the topmost, or one that clashes with it.
        """
        rng, everything = random.Random(0), range(len(self.sizes))
        for _ in range(min(_EFFORT // (sum(map(len, self.clashes)) + 1), 4 * len(everything) ** 2)):
            if best.height <= enough:
                break
            top = rng.choice(
                [n for n in everything if best.offsets[n] + self.sizes[n] == best.height]
            )
            moved = rng.choice([top, rng.choice([top, *self.clashes[top]]), rng.choice(everything)])
            order = [index for index in best.order if index != moved]
            order.insert(rng.randrange(len(everything)), moved)
            best = self._repack(best, order, moved)
        return best


def place(lifetimes: Sequence[Lifetime]) -> list[int]:
    """First fit, in the best order that a seeded search finds."""
    packer, births = _Packer(lifetimes), [int(each.birth[0]) for each in lifetimes]
    everything, sizes = range(len(lifetimes)), packer.sizes
    by_size, latest_first, earliest_first = (
        sorted(everything, key=key.__getitem__, reverse=True)
        for key in (sizes, births, [-birth for birth in births])
    )
    # In a chain, each tensor can start a few rows below the one before, if nothing is in its way.
    # So try the large ones last to first, with three thresholds for what counts as large.
    chains = [
        [n for n in latest_first if sizes[n] > small] + [n for n in by_size if sizes[n] <= small]
        for small in (max(sizes) // share for share in (2, 4, 8))
    ]
    # Alignment alone can cost a few bytes for each buffer in use.
    enough = peak(lifetimes) + ALIGNMENT * max(map(len, packer.clashes)) // 2
    best = packer.improve(min(map(packer.pack, (by_size, latest_first, earliest_first))), enough)
    if (chained := min(map(packer.pack, chains))).height < best.height:
        best = packer.improve(chained, enough)
    return best.offsets


def largest_gap(
    during: Lifetime, placed: Sequence[tuple[Lifetime, int]], limit: int
) -> tuple[int, int]:
    """The offset and size of the most bytes under `limit` that are free all through `during`."""
    taken = [(limit, limit)]
    for other, offset in placed:
        used = (other.birth <= during.death[0]) & (during.birth[0] <= other.death + 1)
        if other.size and used.any():
            taken.append(
                (offset + int(other.edges[:-1][used][0]), offset + int(other.edges[1:][used][-1]))
            )
    best, free_from = (0, 0), 0
    for start, end in sorted(taken):
        best = max(best, (free_from, start - free_from), key=lambda gap: gap[1])
        free_from = max(free_from, align(end))
    return best
