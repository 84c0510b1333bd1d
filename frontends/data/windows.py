"""Cutting a recording, which has a row of channels for each time step, into a model's inputs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from capsc.frontends.data.layout import squeezed
from capsc.ir.graph import Array, Shape


@dataclass(frozen=True)
class Window:
    steps: int
    channels: int
    channels_first: bool
    hop: int

    @classmethod
    def of(cls, shape: Shape, channels: int, hop: int | None) -> "Window | None":
        """The window of an input of that shape, if it can take so many channels.

        A flat input takes them interleaved. A square one is taken to have time first.
        """
        sizes = squeezed(shape) or (1,)
        if len(sizes) > 2 or (len(sizes) == 2 and channels not in sizes) or sizes[0] < 1:
            return None
        steps, rest = divmod(math.prod(sizes), channels)
        is_first = len(sizes) == 2 and sizes[1] != channels
        return None if rest else cls(steps, channels, is_first, hop or steps)

    @property
    def shape(self) -> Shape:
        return (self.channels, self.steps) if self.channels_first else (self.steps, self.channels)

    def count(self, rows: int) -> int:
        """The whole windows in a recording."""
        return max((rows - self.steps) // self.hop + 1, 0)

    def cut(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """From blocks of [rows, channels]. No more than a window and a block are held."""
        held: list[Array] = []
        rows = start = 0
        for block in blocks:
            held.append(block)
            rows += len(block)
            if start + self.steps <= rows:
                held = [np.concatenate(held)]
            while start + self.steps <= rows:
                window = held[0][start : start + self.steps]
                yield window.T if self.channels_first else window
                start += self.hop
            if len(held) == 1:
                done = min(start, rows)
                held, rows, start = [held[0][done:]], rows - done, start - done
