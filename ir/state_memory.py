"""Where each piece of state lies in the block of memory that outlives a run.

The block starts with 32-bit words: one that is 0 until the block has been reset, and then the
rotation of each piece. A piece is a ring: its byte n lies at (n + rotation) % size.
"""

import math
from dataclasses import dataclass, field

import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import activations, dtype_of, shape_of
from capsc.ir.state import reset_pattern, states_of

WORD_BYTES = 4
_ALIGNMENT = 8


@dataclass(frozen=True)
class StateBuffer:
    """Offsets and the size are in bytes."""

    offset: int
    size: int
    rotation: int
    """The offset of the word that holds its rotation."""
    value_bytes: int
    zero_point: int
    """The value that a reset fills it with."""
    pattern: tuple[tuple[int, ...], ...] = ()
    """If it does not start as one value: the rows of its `reset_pattern`, as signed bytes."""


@dataclass(frozen=True)
class StateMemory:
    buffers: dict[ir.Value, StateBuffer] = field(default_factory=dict)
    """For each state's input, and for its output, which takes the same place."""
    size: int = 0

    @property
    def pieces(self) -> list[StateBuffer]:
        return list(dict.fromkeys(self.buffers.values()))


def state_memory(graph: ir.Graph) -> StateMemory:
    """Requires that a `StateUpdate` makes each state's output."""
    states, buffers = states_of(graph), {}
    end = WORD_BYTES * (len(states) + 1) if states else 0
    for number, (x, y) in enumerate(states, 1):
        update = y.producer()
        assert update and activations(update)[0] is x and shape_of(x) == shape_of(y)
        assert qparams(x) == qparams(y)
        value_bytes, start = dtype_of(x).itemsize, _aligned(end)
        end = start + value_bytes * math.prod(shape_of(x))
        pattern = reset_pattern(x)
        rows = tuple(map(tuple, pattern.view("int8").tolist())) if pattern.size > 1 else ()
        buffers[x] = buffers[y] = StateBuffer(
            start, end - start, WORD_BYTES * number, value_bytes, int(pattern[0, 0]), rows
        )
    return StateMemory(buffers, _aligned(end))


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT
