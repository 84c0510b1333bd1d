"""Ops with constant indices or masks, as Concat, Slice, Gather and arithmetic.

Exporters write `votes[:, j] = ...` as a scatter, which capsule recognition cannot see through.
"""

import math

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Attributes, Unsupported, known
from capsc.ir.graph import Array, constant_of, dtype_of, shape_of

_REDUCTIONS = {"add": "Add", "max": "Max", "min": "Min", "mul": "Mul"}
_LARGEST_FILL = 16
"""A larger fill value stands for infinity: in its range, the other values would lose precision."""


def constant_scatter(
    b: FoldingBuilder, op_type: str, inputs: list[ir.Value], attributes: Attributes
) -> ir.Value:
    """The result of a ScatterND or a ScatterElements whose indices are constant."""
    x, updates = inputs[0], inputs[2]
    indices = known(inputs[1], "its index")
    positions = np.arange(math.prod(shape_of(x))).reshape(shape_of(x))
    places = _indexed(positions, op_type, indices, attributes).ravel()
    if not places.size:
        return x
    updates = b.reshape(updates, places.shape)
    if reduction := _REDUCTIONS.get(attributes.get("reduction", "none")):
        if len(np.unique(places)) < len(places):
            raise Unsupported("it accumulates into one element more than once.")
        old = b("Gather", b.reshape(x, (positions.size,)), b.constant(places))
        updates = b(reduction, old, updates)
    box = [slice(at.min(), at.max() + 1) for at in np.unravel_index(places, positions.shape)]
    if np.array_equal(positions[tuple(box)].ravel(), places):
        return _with_box(b, x, box, b.reshape(updates, positions[tuple(box)].shape))
    return _with_elements(b, x, places, updates)


def gather(b: FoldingBuilder, table: ir.Value, index: ir.Value, axis: int = 0) -> ir.Value:
    """A Gather, unless it looks the result of an ArgMax up in the integers 0, 1, 2 and so on."""
    origin, array = index, constant_of(table)
    while (node := origin.producer()) and node.op_type in ("Cast", "Reshape") and node.inputs[0]:
        origin = node.inputs[0]
    is_found = node is not None and node.op_type == "ArgMax"
    if is_found and array is not None and np.array_equal(array, np.arange(array.size)):
        return b("Cast", index, to=int(table.dtype or 0))
    return b("Gather", table, index, axis=axis)


def as_flat_gather(b: FoldingBuilder, result: ir.Value, attributes: Attributes) -> ir.Value:
    """Replace the `result` of a GatherND or GatherElements by a Gather, for constant indices."""
    node = result.producer()
    if node is None or (indices := constant_of(node.inputs[1])) is None:
        return result
    x = node.inputs[0]
    assert x is not None
    positions = np.arange(math.prod(shape_of(x))).reshape(shape_of(x))
    places = _indexed(positions, node.op_type, indices, attributes)
    return b("Gather", b.reshape(x, (positions.size,)), b.constant(places))


def reverse_sequence(
    b: FoldingBuilder, x: ir.Value, lengths: Array, attributes: Attributes
) -> ir.Value:
    """A Gather, if the sequences are equally long. That is how TensorFlow's reversal arrives."""
    axis = attributes.get("time_axis", 0)
    order = np.arange(shape_of(x)[axis])
    if np.ptp(lengths) or not 0 <= lengths[0] <= len(order):
        return b("ReverseSequence", x, b.constant(lengths), **attributes)
    order[: lengths[0]] = order[: lengths[0]][::-1].copy()
    return b("Gather", x, b.constant(order), axis=axis)


def mask_as_arithmetic(b: FoldingBuilder, result: ir.Value) -> ir.Value:
    """Replace the `result` of a Where by x · mask + fill, if both mask and fill are constant."""
    node = result.producer()
    if node is None or dtype_of(result) != np.float32:
        return result
    condition, chosen, other = node.inputs
    if (mask := constant_of(condition)) is None:
        return result
    for x, filler, kept in (chosen, constant_of(other), mask), (other, constant_of(chosen), ~mask):
        if filler is not None and np.abs(filler).max() <= _LARGEST_FILL:
            filled = np.where(kept, np.float32(0), filler)
            y = b("Mul", x, b.constant(np.broadcast_to(kept, filled.shape).astype(np.float32)))
            return b("Add", y, b.constant(filled)) if filled.any() else y
    return result


def _indexed(x: Array, op_type: str, indices: Array, attributes: Attributes) -> Array:
    """The elements of `x` that a gather or a scatter with these `indices` addresses."""
    coordinates: list[Array]
    if op_type.endswith("ND"):
        batch = np.indices(indices.shape[:-1], sparse=True)[: attributes.get("batch_dims", 0)]
        coordinates = [*batch, *np.moveaxis(indices, -1, 0)]
    else:
        coordinates = list(np.indices(indices.shape, sparse=True))
        coordinates[attributes.get("axis", 0)] = indices
    return np.asarray(x[tuple(coordinates)])


def bypass_concat(b: FoldingBuilder, result: ir.Value) -> ir.Value:
    """Replace the `result` of a Gather or a Slice by the one input of a Concat that it takes."""
    node = result.producer()
    if node is None or node.op_type not in ("Gather", "Slice") or (x := node.inputs[0]) is None:
        return result
    if (concat := x.producer()) is None or concat.op_type != "Concat":
        return result
    settings = [constant_of(value) for value in node.inputs[1:]]
    if (starts := settings[0]) is None or starts.size != 1:
        return result
    if node.op_type == "Gather":
        axis, count = node.attributes.get_int("axis", 0), 1
    else:
        axes, steps = [*settings[2:], None, None][:2]
        if steps is not None and steps.item() != 1:
            return result
        axis = 0 if axes is None else axes.item()
        count = shape_of(result)[axis]
    size = shape_of(x)[axis]
    start = max(starts.item() + size, 0) if starts.item() < 0 else starts.item()
    parts = _parts(b, x, axis, start, start + count)
    whole = len(parts) == 1 and parts[0] in concat.inputs
    return b.reshape(parts[0], shape_of(result)) if whole else result


def _with_box(b: FoldingBuilder, x: ir.Value, box: list[slice], content: ir.Value) -> ir.Value:
    """`x` with `x[box]` replaced by `content`, as slices and concatenations."""
    shape = shape_of(x)
    for axis, span in enumerate(box):
        start, stop = int(span.start), int(span.stop)
        if stop - start < shape[axis]:
            old = b("Concat", *_parts(b, x, axis, start, stop), axis=axis)
            new = _with_box(
                b, old, [*box[:axis], slice(0, stop - start), *box[axis + 1 :]], content
            )
            before, after = _parts(b, x, axis, 0, start), _parts(b, x, axis, stop, shape[axis])
            return b("Concat", *before, new, *after, axis=axis)
    return content


def _parts(b: FoldingBuilder, x: ir.Value, axis: int, start: int, stop: int) -> list[ir.Value]:
    """The tensors that make up `x[start:stop]` along `axis`, looking through a Concat.

    So a loop that fills a tensor piece by piece ends as a single Concat.
    """
    joined, parts = [x], []
    if (node := x.producer()) and node.op_type == "Concat":
        same_axis = (node.attributes.get_int("axis", 0) - axis) % len(shape_of(x)) == 0
        joined = list(filter(None, node.inputs)) if same_axis else joined
    for part in joined:
        size = shape_of(part)[axis]
        first, last = max(start, 0), min(stop, size)
        if last - first == size:
            parts.append(part)
        elif first < last:
            parts.append(b("Slice", part, b.ints(first), b.ints(last), b.ints(axis)))
        start, stop = start - size, stop - size
    return parts


def _with_elements(b: FoldingBuilder, x: ir.Value, places: Array, updates: ir.Value) -> ir.Value:
    """`x` with `updates` at the flat positions `places`, as a Gather from the two joined."""
    origins = np.arange(math.prod(shape_of(x)))
    origins[places] = len(origins) + np.arange(len(places))
    both = b("Concat", b.reshape(x, origins.shape), updates, axis=0)
    return b.reshape(b("Gather", both, b.constant(origins)), shape_of(x))
