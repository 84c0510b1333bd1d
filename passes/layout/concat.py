"""Concatenate tensors as they lie, and let the result be a view of that."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.editing import sole_consumer
from capsc.ir.graph import Array, Shape, activations, shape_of
from capsc.ir.ops import IntegerOp, QConcat, QConv, QCopy, op_of
from capsc.ir.ops.copy import positions
from capsc.ir.plan import storage_of
from capsc.ir.ports import port_of
from capsc.ir.state import is_state
from capsc.passes.layout.views import Layout, View, ordering_perm

_PARTS_KEY = "ai.capsc.parts"


def parts_of(node: ir.Node) -> list[str]:
    """The names of the layers whose work a node does: its own, unless it merges convolutions."""
    return list(json.loads(node.metadata_props.get(_PARTS_KEY, "[]")) or [node.name or ""])


def concat(layout: Layout, node: ir.Node, op: QConcat) -> bool:
    if (perm := _state_perm(layout, node)) is not None:
        inputs = [
            layout.arranged(x, lambda index: index.transpose(perm)) for x in activations(node)
        ]
        joined = layout.add(node, replace(op, axis=perm.index(op.axis)), inputs)
        back = positions(shape_of(joined)).transpose(np.argsort(perm))
        layout.views[node.outputs[0]] = View(joined, back)
        return True
    views = [layout.compact(value) for value in activations(node)]
    bases, shapes = [view.base for view in views], [shape_of(view.base) for view in views]
    indices = {
        axis: index
        for axis in reversed(range(len(shapes[0])))
        if (index := _joined_index(views, shapes, axis, op)) is not None
    }
    merged = _merged_convolution(node, bases) if 3 in indices else None
    plain = [axis for axis, index in indices.items() if ordering_perm(index, ()) is not None]
    if merged:
        result, axis = layout.add(node, *merged), 3
        parts = [name for base in bases if (old := base.producer()) for name in parts_of(old)]
        layout.builder.graph[-1].metadata_props[_PARTS_KEY] = json.dumps(parts)
    elif plain or (indices and not all(view.is_in_order for view in views)):
        axis = (plain or list(indices))[0]
        result = layout.add(node, replace(op, axis=axis), bases)
    else:
        return False
    layout.views[node.outputs[0]] = View(result, indices[axis])
    return True


def _state_perm(layout: Layout, node: ir.Node) -> tuple[int, ...] | None:
    """Where new frames are joined to a state, the order of its axes. It must stay as it lies."""
    for value in activations(node):
        base = layout.views[value].base
        if is_state(base) and len(shape_of(base)) == len(shape_of(value)):
            return port_of(base).perm
    return None


def _joined_index(
    views: Sequence[View], shapes: Sequence[Shape], axis: int, op: QConcat
) -> Array | None:
    """Where the result of `op` lies, once the bases are joined along `axis`."""
    if len({(len(shape), shape[:axis], shape[axis + 1 :]) for shape in shapes}) > 1:
        return None
    whole = positions(replace(op, axis=axis).output_shape(*shapes))
    parts = np.split(whole, np.cumsum([shape[axis] for shape in shapes])[:-1], axis)
    pairs = zip(parts, views, strict=True)
    index = np.concatenate([part.ravel()[view.index] for part, view in pairs], op.axis)
    return index if QCopy.gathering(index, op.bits) else None


def _merged_convolution(
    node: ir.Node, bases: Sequence[ir.Value]
) -> tuple[IntegerOp, list[ir.Value]] | None:
    """One convolution for several that differ only in their filters, and that only `node` reads."""
    producers = [producer for base in bases if (producer := base.producer())]
    ops = [op for op in map(op_of, producers) if isinstance(op, QConv) and op.groups == 1]
    if len(ops) < len(bases) or not all(map(_is_private, activations(node))):
        return None
    sources = {tuple(map(_storage, activations(producer))) for producer in producers}
    settings = {
        (op.weights.shape[1:], op.strides, op.dilations, op.pads, op.shift, op.low, op.high)
        for op in ops
    }
    if len(sources) > 1 or len(settings) > 1 or len({(op.weight_bits, op.drop) for op in ops}) > 1:
        return None
    fields = ("weights", "bias", "multiplier")
    joined = {field: np.concatenate([getattr(op, field) for op in ops]) for field in fields}
    return replace(ops[0], **joined), activations(producers[0])  # type: ignore[arg-type]


def _storage(value: ir.Value) -> tuple[ir.Value, Shape]:
    return storage_of(value), shape_of(value)


def _is_private(old: ir.Value) -> bool:
    """Whether nothing else sees `old`, or anything that it is a copy of."""
    while sole_consumer(old) and (producer := old.producer()):
        if not isinstance(op_of(producer), QCopy):
            return True
        old = activations(producer)[0]
    return False
