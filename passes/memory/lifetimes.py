"""When each part of each tensor is in use, for a given order of steps."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, dtype_of, tensors
from capsc.ir.ops import StateUpdate
from capsc.ir.plan import FusionGroup, Layer, Lifetime, VariantCost, row_bytes, size_of, storage_of
from capsc.ir.state_memory import state_memory

FOREVER = 1 << 40
"""A time after every step of any schedule."""


def peak(lifetimes: Sequence[Lifetime]) -> int:
    """The most bytes in use at once."""
    return fullest_moment(lifetimes)[0]


def fullest_moment(lifetimes: Sequence[Lifetime]) -> tuple[int, int]:
    """The most bytes in use at once, and the first time at which they are."""
    sizes = np.concatenate([np.diff(each.edges) for each in lifetimes])
    times = np.concatenate(
        [each.death + 1 for each in lifetimes] + [each.birth for each in lifetimes]
    )
    order = np.argsort(times, kind="stable")
    in_use = np.concatenate([-sizes, sizes])[order].cumsum()
    return int(in_use.max()), int(times[order[in_use.argmax()]])


@dataclass(frozen=True)
class _Read:
    """How one layer reads one tensor."""

    layer: Layer
    last_step: Array
    """For each part of the tensor, the last step that reads it, or −1."""
    steps_needed: list[int]
    """For each step, how many steps of the tensor's producer must be done."""
    in_place: bool
    is_row_for_row: bool
    """Whether each row of the output reads the same row of the tensor, and no other."""


class Usage:
    """Which steps of which layers write and read each tensor.

    A tensor is tracked in parts: it is cut at each row boundary of each Reshape that views it.
    Of each layer's variant, only its `blocking` counts.
    """

    def __init__(self, graph: ir.Graph, variants: Mapping[Layer, VariantCost]) -> None:
        self._variants, layers = variants, list(variants)
        cuts: dict[ir.Value, list[Array]] = defaultdict(list)
        self.state = state_memory(graph)
        for value in filter(self._in_arena, tensors(graph)):
            cuts[storage_of(value)].append(np.arange(0, size_of(value) + 1, row_bytes(value)))
        self._edges = {value: functools.reduce(np.union1d, each) for value, each in cuts.items()}
        self._same_rows = {v for v, each in cuts.items() if len(set(map(len, each))) == 1}
        self._outputs = {storage_of(value) for value in graph.outputs}
        self.producer = {value: layer for layer in layers for value in layer.outputs}
        self._writes = {
            value: _writing_steps(layer, value, self._edges[value], variants[layer].block_rows)
            for value, layer in self.producer.items()
            if self._in_arena(value)
        }
        self._reads: dict[ir.Value, list[_Read]] = {value: [] for value in self._edges}
        self.needs: dict[Layer, list[tuple[Layer, list[int]]]] = {layer: [] for layer in layers}
        """For each layer, the producers of its inputs, each with `_Read.steps_needed`."""
        for layer in layers:
            for number, value in enumerate(map(storage_of, layer.inputs)):
                if not self._in_arena(value):
                    self.needs[layer] += [
                        (other, [other.steps] * layer.steps)
                        for other in self._earlier_users(layer, value, layers)
                    ]
                    continue
                read = self._read(layer, number)
                self._reads[value].append(read)
                if value in self.producer:
                    self.needs[layer].append((self.producer[value], read.steps_needed))
        self.followers: dict[Layer, dict[Layer, None]] = {layer: {} for layer in layers}
        """For each layer, those that need it, in order."""
        for layer in layers:
            for needed, _ in self.needs[layer]:
                self.followers[needed][layer] = None

    def _in_arena(self, value: ir.Value) -> bool:
        return value not in self.state.buffers

    def _earlier_users(self, layer: Layer, state: ir.Value, layers: Sequence[Layer]) -> list[Layer]:
        """A read of a state waits for its update. An update waits for all reads of what it was."""
        if isinstance(layer.op, StateUpdate):
            return [each for each in layers if each is not layer and state in each.inputs]
        return [self.producer[state]] if state in self.producer else []

    @property
    def tensors(self) -> list[ir.Value]:
        return list(self._edges)

    def readers(self, value: ir.Value) -> list[Layer]:
        return [read.layer for read in self._reads[value]]

    def is_output(self, value: ir.Value) -> bool:
        return value in self._outputs

    def lifetime(
        self, value: ir.Value, times: Mapping[Layer, Array], group: FusionGroup
    ) -> Lifetime:
        """`times` has the time of each step. A tensor private to `group` gets a line buffer."""
        edges, producer = self._edges[value], self.producer.get(value)
        birth = death = np.full(len(edges) - 1, -1)
        if producer:
            first_write, last_write = self._writes[value]
            birth, death = times[producer][first_write], times[producer][last_write]
        if value in self._outputs:
            death = np.full_like(birth, FOREVER)
        for read in self._reads[value]:
            last = times[read.layer][read.last_step] - read.in_place
            death = np.where(read.last_step < 0, death, np.maximum(death, last))
        if self._suits_line_buffer(value, group):
            # The most rows that are born while one row is alive, itself included.
            held = int((np.searchsorted(birth, death | 1, "right") - np.arange(len(birth))).max())
            multiple = self._line_buffer_multiple(value)
            held += -held % multiple
            if held < len(birth):
                return Lifetime.block(held * row_bytes(value), int(birth[0]), int(death.max() | 1))
        return Lifetime(edges, birth, death)

    def _line_buffer_multiple(self, value: ir.Value) -> int:
        """A line buffer holds a multiple of so many rows, so that no contiguous block wraps."""
        users = [self.producer[value], *(r.layer for r in self._reads[value] if r.is_row_for_row)]
        return math.lcm(*(v.block_rows for x in users if (v := self._variants[x]).contiguous))

    def _suits_line_buffer(self, value: ir.Value, group: FusionGroup) -> bool:
        if value not in self.producer or value not in self._same_rows or value in self._outputs:
            return False
        users = [self.producer[value], *self.readers(value)]
        return all(layer.by_rows and layer in group.layers for layer in users)

    def _read(self, layer: Layer, number: int) -> _Read:
        seen = layer.inputs[number]
        value = storage_of(seen)
        edges, producer = self._edges[value], self.producer.get(value)
        last_step, steps_needed = np.full(len(edges) - 1, -1), []
        variant = self._variants[layer]
        for step in range(layer.steps):
            rows, start, end = layer.block_rows_read(step, variant.block_rows), 0, size_of(value)
            if rows is not None:
                span = rows[number] or range(0)
                start, end = span.start * row_bytes(seen), span.stop * row_bytes(seen)
            last_step[(edges[:-1] >= start) & (edges[:-1] < end)] = step
            parts = int(np.searchsorted(edges, end))
            steps_needed.append(
                int(self._writes[value][1][parts - 1]) + 1 if producer and parts else 0
            )
        in_place = (
            layer.in_place
            and number == 0
            and variant.block_rows == 1
            and dtype_of(layer.output).itemsize <= dtype_of(seen).itemsize
            and size_of(layer.output) <= size_of(seen)
            and len(edges) - 1 == layer.steps == len(self._edges[layer.output]) - 1
        )
        is_row_for_row = variant.contiguous and all(
            (rows := layer.rows_read(y)) and rows[number] == range(y, y + 1)
            for y in range(layer.steps)
        )
        return _Read(layer, last_step, steps_needed, in_place, is_row_for_row)


def _writing_steps(
    layer: Layer, output: ir.Value, edges: Array, block_rows: int
) -> tuple[Array, Array]:
    """For each part of `output`, the step of `layer` that first writes it, and the one after which
    it counts as done."""
    rows = edges[:-1] // row_bytes(output)
    if size_of(output) == layer.steps * row_bytes(output):
        return rows - rows % block_rows, rows
    return np.zeros_like(rows), np.full_like(rows, layer.steps - 1)


def accumulator_lifetimes(
    layers: Iterable[Layer], times: Mapping[Layer, Array]
) -> dict[Layer, Lifetime]:
    return {
        layer: Lifetime.block(layer.accumulator_bytes, int(times[layer][0]), int(times[layer][-1]))
        for layer in layers
        if layer.accumulator_bytes
    }


def step_times(group: FusionGroup, first_step: int = 0) -> dict[Layer, Array]:
    """The times of each layer's steps, as `Lifetime` counts them, from step `first_step` on."""
    schedule = np.array(group.schedule)
    return {
        layer: 2 * (first_step + np.flatnonzero(schedule == index)) + 1
        for index, layer in enumerate(group.layers)
    }
