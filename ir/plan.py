"""The layers of an integer graph, and the plan that says when each runs and where it writes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape, activations, dtype_of, shape_of
from capsc.ir.ops import IntegerOp, op_of
from capsc.ir.ops.integer import row_count
from capsc.ir.state_memory import StateMemory

ALIGNMENT = 8
"""The arena and every buffer in it start at a multiple of this, the size of a doubleword."""


def size_of(value: ir.Value) -> int:
    """The size of the whole tensor in bytes."""
    return math.prod(shape_of(value)) * dtype_of(value).itemsize


def row_bytes(value: ir.Value) -> int:
    return size_of(value) // row_count(shape_of(value))


def storage_of(value: ir.Value) -> ir.Value:
    """The tensor that owns the bytes of `value`: a Reshape moves nothing."""
    while (producer := value.producer()) and producer.op_type == "Reshape":
        value = activations(producer)[0]
    return value


@dataclass(frozen=True, eq=False)
class Layer:
    """A node that does work at run time."""

    node: ir.Node
    op: IntegerOp
    at_once: bool = False
    """Whether one call writes the whole output, in any order, so that it may overlap no input."""

    @property
    def name(self) -> str:
        return self.node.name or ""

    @property
    def output(self) -> ir.Value:
        """The first output, which for most layers is the only one."""
        return self.node.outputs[0]

    @property
    def outputs(self) -> list[ir.Value]:
        return list(self.node.outputs)

    @cached_property
    def inputs(self) -> list[ir.Value]:
        return activations(self.node)

    @cached_property
    def input_shapes(self) -> list[Shape]:
        return [shape_of(value) for value in self.inputs]

    def rows_read(self, step: int) -> list[range] | None:
        """The rows of each input that `step` reads. None if the layer does not work by rows."""
        return None if self.at_once else self.op.rows_read(step, *self.input_shapes)

    def block_rows_read(self, step: int, block_rows: int) -> list[range] | None:
        """`rows_read`, for a variant that makes a block of rows in the block's first step."""
        if block_rows == 1:
            return self.rows_read(step)
        steps = range(0) if step % block_rows else range(step, min(step + block_rows, self.steps))
        reads = [self.rows_read(each) or [] for each in steps]
        spans = [[rows[n] for rows in reads if rows[n]] for n in range(len(self.inputs))]
        return [range(each[0].start, each[-1].stop) if each else range(0) for each in spans]

    @cached_property
    def by_rows(self) -> bool:
        return self.rows_read(0) is not None

    @property
    def in_place(self) -> bool:
        """Whether its output may overwrite its first input. A second output would race with it."""
        return self.op.IN_PLACE and not self.at_once and len(self.outputs) == 1

    @cached_property
    def steps(self) -> int:
        """How many kernel calls it takes: one for each row, or one for the whole layer."""
        return self.op.steps(*self.input_shapes) if self.by_rows else 1

    @cached_property
    def accumulator_bytes(self) -> int:
        return self.op.accumulator_bytes(*self.input_shapes)


def layers_of(graph: ir.Graph, at_once: bool = False) -> list[Layer]:
    return [Layer(node, op, at_once) for node in graph if isinstance(op := op_of(node), IntegerOp)]


@dataclass(frozen=True)
class VariantCost:
    """What the memory planner knows of a kernel variant."""

    id: str = ""
    """Unique among the variants of one layer."""
    scratch_bytes: int = 0
    cycles: int = 0
    """The backend's estimate for the whole layer."""
    block_rows: int = 1
    """How many output rows it makes at once. The step of a block's first row makes them all, and
    the other steps do nothing. Every layer has a variant with 1."""
    contiguous: bool = False
    """Whether a block must not wrap round a line buffer: the output's, or that of an input of which
    each row reads just its own."""

    @property
    def blocking(self) -> tuple[int, bool]:
        """Variants that agree in this give tensors the same lifetimes."""
        return self.block_rows, self.contiguous and self.block_rows > 1


@dataclass(frozen=True)
class Buffer:
    offset: int
    size: int
    """Less than the tensor's size for a line buffer of n rows, which has row y in slot y % n."""


@dataclass(frozen=True)
class Lifetime:
    """Bytes edges[k] to edges[k + 1] of a buffer are in use from birth[k] to death[k] inclusive.

    Step t of the whole schedule happens at time 2t + 1. An op that works in place reads its first
    input just before, at 2t.
    """

    edges: Array
    birth: Array
    death: Array

    @classmethod
    def block(cls, size: int, birth: int, death: int) -> "Lifetime":
        return cls(np.array([0, size]), np.array([birth]), np.array([death]))

    @property
    def size(self) -> int:
        return int(self.edges[-1])


@dataclass(frozen=True)
class FusionGroup:
    """Layers that run interleaved, so that only a few rows exist of the tensors between them."""

    layers: tuple[Layer, ...]
    schedule: tuple[int, ...]
    """For each step in running order, the index in `layers` of the layer that takes it."""


@dataclass(frozen=True)
class Plan:
    """The schedule and the arena layout of a whole graph."""

    groups: tuple[FusionGroup, ...]
    buffers: Mapping[ir.Value, Buffer]
    """For each tensor that owns bytes of the arena."""
    lifetimes: Mapping[ir.Value, Lifetime]
    scratch: Mapping[Layer, Buffer]
    """Each layer's working memory. Nothing in it lasts from one step to the next."""
    variants: Mapping[Layer, VariantCost]
    """The kernel variant that was chosen for each layer."""
    arena_bytes: int
    lower_bound: int
    """The most bytes that are in use at once: no placement of these buffers can take fewer."""
    fullest: str
    """The name of the layer that runs at that moment."""
    accumulators: Mapping[Layer, Buffer] = field(default_factory=dict)
    """The partial results of each layer that keeps some between its steps, within one run."""
    state: StateMemory = field(default_factory=StateMemory)

    @property
    def layers(self) -> list[Layer]:
        return [layer for group in self.groups for layer in group.layers]

    @property
    def ram_bytes(self) -> int:
        """The arena and the state together."""
        return self.arena_bytes + self.state.size

    @property
    def cycles(self) -> int:
        """The backend's estimate for one inference."""
        return sum(variant.cycles for variant in self.variants.values())

    def buffer(self, value: ir.Value) -> Buffer:
        return self.buffers[storage_of(value)]
