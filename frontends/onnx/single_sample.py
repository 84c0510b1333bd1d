"""Building a graph again for one sample of its batch, wherever each tensor keeps that batch."""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx import recurrent
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported
from capsc.ir.einsum import explicit_terms
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array, Shape, constant_of, dtype_of, name_of, new_value, shape_of

_BROADCASTING = {
    *("Add", "And", "Concat", "Div", "Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual"),
    *("MatMul", "Max", "Mean", "Min", "Mul", "Or", "Pow", "PRelu", "Sub", "Sum", "Where"),
}
_RESIZE_SIZES = 3
"""The position of that input."""


class NotABatch(Exception):
    """The axis is the time of a recurrent layer."""


@dataclass(frozen=True)
class Place:
    """Where a tensor keeps the batch. An axis that a Reshape merged is [outer, batch, inner]."""

    axis: int
    outer: int = 1

    def indices(self, size: int, batch: int, sample: int) -> Array:
        """The positions of one sample along the axis, which has `size`."""
        return np.arange(size).reshape(self.outer, batch, -1)[:, sample].ravel()


class SingleSample:
    """`model` with the batch cut out of its shapes and constants. `axes` are those of its inputs.

    A node that cannot be restated is left out, with all that depends on it.
    """

    def __init__(self, model: ir.Model, batch: int, axes: tuple[int, ...]) -> None:
        self.batch = batch
        self.places: dict[ir.Value, Place] = {}
        """By the tensors of `model`."""
        self._owners: dict[ir.Value, int] = {}
        """In an unrolled loop over the batch, the sample that each tensor belongs to."""
        self._b, self.values = FoldingBuilder.rebuilding(model)
        for value, axis in zip(model.graph.inputs, axes, strict=True):
            shape = self._shrunk(shape_of(value), axis)
            self.values[value] = new_value(name_of(value), shape, dtype_of(value))
            self.places[value] = Place(axis)
            self._b.graph.inputs.append(self.values[value])
        for node in model.graph:
            if all(value is None or value in self.values for value in node.inputs):
                self._add(node)

    def finish(self, outputs: list[ir.Value]) -> ir.Model:
        """The new model, which ends at these tensors of the old one."""
        for value in outputs:
            self._b.add_output(name_of(value), self.values[value])
        return self._b.finish()

    def sample_of(self, value: ir.Value, content: Array, sample: int) -> Array:
        """The part of `content`, which a tensor of the old model held, that is one sample's."""
        if (place := self.places.get(value)) is None:
            return content
        indices = place.indices(content.shape[place.axis], self.batch, sample)
        return content.take(indices, place.axis)

    def _add(self, node: ir.Node) -> None:
        self._b.begin(node.name or "node")
        try:
            results = self._restate(node)
        except (Unsupported, CapscError):
            return
        self.values.update(zip(node.outputs, results, strict=True))
        self._b.name_results(map(name_of, node.outputs), results)

    def _restate(self, node: ir.Node) -> list[ir.Value]:
        b, inputs = self._b, [None if x is None else self.values[x] for x in node.inputs]
        batched = [(at, x) for at, x in enumerate(node.inputs) if x and x in self.places]
        if samples := self._samples_taken(node):
            self._owners.update(zip(node.outputs, samples, strict=True))
            return [b.reshape(self.values[batched[0][1]], shape_of(y)) for y in node.outputs]
        if not batched:
            return self._outside_batch(node, inputs)
        if any(self._owners.get(x) for x in node.inputs if x):
            raise Unsupported("it reads another sample.")
        position, x = batched[0]
        place, y, rank = self.places[x], node.outputs[0], len(shape_of(x))
        if node.op_type in recurrent.OPS and (position, place.axis) == (0, 0):
            raise NotABatch
        if node.op_type == "Reshape":
            self.places[y] = self._reshaped(shape_of(x), place, shape_of(y))
            return [b.reshape(self.values[x], self._shrunk(shape_of(y), self.places[y].axis))]
        if node.op_type == "Expand":
            inputs[1] = b.ints(*self._shrunk(shape_of(y), place.axis - rank + len(shape_of(y))))
        if node.op_type == "Resize" and any(inputs[_RESIZE_SIZES:]):
            axes = node.attributes.get_ints("axes") or range(rank)
            sizes = self._shrunk(shape_of(y), place.axis)
            inputs[_RESIZE_SIZES] = b.ints(*(sizes[axis] for axis in axes))
        size = shape_of(x)[place.axis]
        for other, value in enumerate(inputs):
            at = _same_axis(node, position, place.axis, other)
            if value and at is not None and shape_of(value)[at] == size:
                inputs[other] = self._first_sample(value, Place(at, place.outer))
        results = b.copy_node(node, inputs)
        for old, new in zip(node.outputs, results, strict=True):
            self._locate(old, shape_of(new), place.outer)
        return results

    def _samples_taken(self, node: ir.Node) -> list[int]:
        """If each output is one whole sample of the input, which samples they are."""
        x = node.inputs[0] if node.op_type in ("Gather", "Slice", "Split") else None
        if x is None or x not in self.places:
            return []
        shape, axis = shape_of(x), self.places[x].axis
        sizes = {math.prod(shape_of(y)) * self.batch for y in node.outputs}
        if shape[axis] != self.batch or sizes != {math.prod(shape)}:
            return []
        starts = _starts_along(node, axis, len(shape))
        is_one_each = len(starts) == len(node.outputs)
        return [start % self.batch for start in starts] if is_one_each else []

    def _outside_batch(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        """Restate a node that reads no batch. It may work on one sample, or join them again."""
        owners = [self._owners.get(x) for x in node.inputs if x]
        if node.op_type == "Concat" and owners == list(range(self.batch)):
            rank = len(shape_of(node.outputs[0]))
            self.places[node.outputs[0]] = Place(node.attributes.get_int("axis", 0) % rank)
            return [x for x in inputs[:1] if x]
        samples = {owner for owner in owners if owner is not None}
        if len(samples) > 1:
            raise Unsupported("it reads several samples.")
        self._owners.update({y: sample for y in node.outputs for sample in samples})
        return self._b.copy_node(node, inputs)

    def _first_sample(self, value: ir.Value, place: Place) -> ir.Value:
        indices = place.indices(shape_of(value)[place.axis], self.batch, 0)
        if (array := constant_of(value)) is not None:
            by_sample = np.moveaxis(array, place.axis, 0).reshape(place.outer, self.batch, -1)
            if (by_sample != by_sample[:, :1]).any():
                raise Unsupported("its constant differs from sample to sample.")
            return self._b.constant(array.take(indices, place.axis))
        return self._b("Gather", value, self._b.constant(indices), axis=place.axis)

    def _locate(self, old: ir.Value, shape: Shape, outer: int) -> None:
        """The batch is on the axis that has shrunk."""
        for axis, (before, after) in enumerate(zip(shape_of(old), shape, strict=False)):
            if before == after * self.batch:
                self.places[old] = Place(axis, 1 if after % outer else outer)
                return

    def _shrunk(self, shape: Shape, axis: int) -> Shape:
        return (*shape[:axis], shape[axis] // self.batch, *shape[axis + 1 :])

    def _reshaped(self, before: Shape, place: Place, after: Shape) -> Place:
        outer = math.prod(before[: place.axis]) * place.outer
        for axis, size in enumerate(after):
            within, rest = divmod(outer, math.prod(after[:axis]))
            if not rest and size % (within * self.batch) == 0:
                return Place(axis, within)
        raise Unsupported("it splits the batch.")


def _starts_along(node: ir.Node, axis: int, rank: int) -> list[int]:
    """Where on `axis` the outputs of a Gather, Slice or Split begin. [] if it cuts another."""
    if node.op_type == "Slice":
        starts, _, axes, *_ = [*map(constant_of, node.inputs[1:]), None]
        if starts is None or shape_of(node.outputs[0])[axis] != 1:
            return []
        cut = range(len(starts)) if axes is None else axes % rank
        return [int(start) for start, at in zip(starts, cut, strict=True) if at == axis]
    if node.attributes.get_int("axis", 0) % rank != axis:
        return []
    if node.op_type == "Split":
        return list(range(len(node.outputs)))
    indices = constant_of(node.inputs[1])
    return [] if indices is None else [int(index) for index in indices.flat]


def _same_axis(node: ir.Node, position: int, axis: int, other: int) -> int | None:
    """The axis of input `other` that is paired with `axis` of the input at `position`."""
    ranks = [len(shape_of(x)) if x else 0 for x in node.inputs]
    at = axis - ranks[position] + ranks[other]
    if node.op_type in recurrent.OPS:
        return recurrent.BATCH_AXES.get(other)
    if node.op_type == "Einsum":
        terms, _ = explicit_terms(node.attributes.get_string("equation", ""), ranks)
        at = terms[other].find(terms[position][axis])
        return at if at >= 0 else None
    if node.op_type == "Gemm":
        return 0 if (position, other, ranks[other]) == (0, 2, 2) else None
    if node.op_type == "MatMul" and axis >= ranks[position] - 2:
        return None
    return at if at >= 0 and node.op_type in _BROADCASTING else None
