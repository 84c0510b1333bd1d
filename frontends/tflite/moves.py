"""Operators that only move values, and those that compute with shapes."""

import math
from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported
from capsc.frontends.tflite.call import Call, Rule, copying
from capsc.ir.graph import Array, dtype_of, shape_of


def _reshaped(b: FoldingBuilder, x: ir.Value, shape: Sequence[int]) -> ir.Value:
    return b("Reshape", x, b.ints(*shape), allowzero=1)


def _reshape(call: Call) -> ir.Value:
    if call.has(1) and len(shape_of(call.input(1))) == 1:
        shape = call.ints(1, "its shape")
    else:
        stated = np.ravel(call.option("new_shape"))[: limits.TENSOR_RANK + 1]
        shape = stated.tolist() if stated.any() else list(call.result.shape)
    return _reshaped(call.b, call.input(0), shape)


def _squeeze(call: Call) -> ir.Value:
    x, stated = call.input(0), call.option("squeeze_dims")
    axes = {call.axis(axis) for axis in np.unique(stated).tolist()} if np.ndim(stated) else set()
    axes = axes or {axis for axis, size in enumerate(shape_of(x)) if size == 1}
    return _reshaped(call.b, x, [n for axis, n in enumerate(shape_of(x)) if axis not in axes])


def _expand_dims(call: Call) -> ir.Value:
    return call.b("Unsqueeze", call.input(0), call.b.ints(*call.ints(1, "its axis")))


def _transpose(call: Call) -> ir.Value:
    order = [call.axis(axis) for axis in call.ints(1, "its permutation")]
    if sorted(order) != list(range(len(shape_of(call.input(0))))):
        raise Unsupported(f"{order} is no permutation of its axes.")
    return call.b("Transpose", call.input(0), perm=order) if order else call.input(0)


def sliced(b: FoldingBuilder, x: ir.Value, spans: Sequence[slice]) -> ir.Value:
    """`x[*spans]`, as in Python."""
    rows = []
    for axis, span in enumerate(spans):
        size = shape_of(x)[axis]
        if (kept := range(size)[span]) != range(size):
            past_the_front = -size - 1  # -1 would be the last element
            stop = kept.stop if kept.stop >= 0 else past_the_front
            rows.append((kept.start, stop, axis, kept.step) if kept else (0, 0, axis, 1))
    return b("Slice", x, *(b.ints(*column) for column in zip(*rows, strict=True))) if rows else x


def _slice(call: Call) -> ir.Value:
    spans = zip(call.ints(1, "its start"), call.ints(2, "its size"), strict=True)
    return sliced(call.b, call.input(0), [slice(at, None if n < 0 else at + n) for at, n in spans])


def _strided_slice(call: Call) -> ir.Value:
    """Bit k of each mask tells how to read entry k of the starts, ends and strides."""

    def flagged(mask: str, entry: int) -> bool:
        return bool(call.option(f"{mask}_mask") >> entry & 1)

    x, spans, shape = call.input(0), list[slice](), list[int]()
    sizes = shape_of(x)
    entries = list(zip(*(call.ints(at, "its range") for at in (1, 2, 3)), strict=True))
    for entry, (start, stop, step) in enumerate(entries):
        if flagged("ellipsis", entry):
            later = sum(not flagged("new_axis", k) for k in range(entry + 1, len(entries)))
            whole = sizes[len(spans) : len(sizes) - later]
            shape += whole
            spans += [slice(None)] * len(whole)
        elif flagged("new_axis", entry):
            shape.append(1)
        elif flagged("shrink_axis", entry):
            index = 0 if flagged("begin", entry) else range(sizes[len(spans)])[start]
            spans.append(slice(index, index + 1))
        else:
            stop += start if call.option("offset") else 0
            ends = (
                None if flagged("begin", entry) else start,
                None if flagged("end", entry) else stop,
            )
            shape.append(len(range(sizes[len(spans)])[slice(*ends, step)]))
            spans.append(slice(*ends, step))
    return _reshaped(call.b, sliced(call.b, x, spans), [*shape, *sizes[len(spans) :]])


def _reverse(call: Call) -> ir.Value:
    x, axes = call.input(0), [call.axis(axis) for axis in call.ints(1, "its axes")]
    steps = [-1 if axis in axes else 1 for axis in range(len(shape_of(x)))]
    return sliced(call.b, x, [slice(None, None, step) for step in steps])


def _parts(b: FoldingBuilder, x: ir.Value, axis: int, sizes: Sequence[int]) -> list[ir.Value]:
    return b.add("Split", [x, b.ints(*sizes)], {"axis": axis}, len(sizes))


def _split(call: Call) -> list[ir.Value]:
    (axis,), x, count = call.ints(0, "its axis"), call.input(1), len(call.operator.outputs)
    return _parts(call.b, x, call.axis(axis, 1), [shape_of(x)[axis] // count] * count)


def _split_v(call: Call) -> list[ir.Value]:
    x, sizes, (axis,) = call.input(0), call.ints(1, "its sizes"), call.ints(2, "its axis")
    rest = shape_of(x)[axis] - sum(size for size in sizes if size >= 0)
    return _parts(call.b, x, call.axis(axis), [rest if size < 0 else size for size in sizes])


def _unpack(call: Call) -> list[ir.Value]:
    b, axis = call.b, call.axis(call.option("axis"))
    parts = _parts(b, call.input(0), axis, [1] * len(call.operator.outputs))
    return [b("Squeeze", part, b.ints(axis)) for part in parts]


def _pack(call: Call) -> ir.Value:
    b, axis = call.b, call.option("axis")
    return b("Concat", *(b("Unsqueeze", x, b.ints(axis)) for x in call.inputs()), axis=axis)


def _concatenation(call: Call) -> ir.Value:
    return call.activated(call.b("Concat", *call.inputs(), axis=call.axis(call.option("axis"))))


def _margins(call: Call, position: int) -> Array:
    """What is added, or cropped, before and after each axis."""
    margins = np.array(call.ints(position, "its padding"), np.int64).reshape(-1, 2)
    if margins.min() < 0 or margins.max() > limits.TENSOR_ELEMENTS:
        raise Unsupported(f"its padding is {margins.tolist()}.")
    return margins


def _pad(call: Call) -> ir.Value:
    b = call.b
    fill = [_reshaped(b, call.input(2), ())] if call.has(2) else []
    return b("Pad", call.input(0), b.constant(_margins(call, 1).T.ravel()), *fill)


def _mirror_pad(call: Call) -> ir.Value:
    """ONNX has no mode that repeats the edge, as SYMMETRIC does."""
    b, x, margins = call.b, call.input(0), _margins(call, 1)
    symmetric = int(call.option("mode") == 1)
    if (margins.max(axis=1) >= np.array(shape_of(x)) + symmetric).any():
        raise Unsupported("its padding is wider than what it mirrors.")
    if not symmetric:
        return b("Pad", x, b.constant(margins.T.ravel()), mode="reflect")
    for axis, size in enumerate(shape_of(x)):
        indices = np.pad(np.arange(size), margins[axis], "symmetric")
        x = b("Gather", x, b.constant(indices), axis=axis)
    return x


def _space_to_batch(call: Call) -> ir.Value:
    b, x, block = call.b, call.input(0), call.ints(1, "its block")
    count, rank = len(block), len(shape_of(x))
    margins = np.pad(_margins(call, 2), [(1, rank - 1 - count), (0, 0)])
    x = b("Pad", x, b.constant(margins.T.ravel()))
    batch, *sizes = shape_of(x)
    outer, rest = [size // step for size, step in zip(sizes, block, strict=False)], sizes[count:]
    x = _reshaped(b, x, [batch, *np.ravel([outer, block], "F").tolist(), math.prod(rest)])
    order = [*range(2, 2 * count + 1, 2), 0, *range(1, 2 * count + 2, 2)]
    return _reshaped(b, b("Transpose", x, perm=order), [-1, *outer, *rest])


def _batch_to_space(call: Call) -> ir.Value:
    b, x, block = call.b, call.input(0), call.ints(1, "its block")
    count, (_, *sizes) = len(block), shape_of(x)
    outer, rest = sizes[:count], sizes[count:]
    x = _reshaped(b, x, [*block, -1, *outer, math.prod(rest)])
    pairs = [axis for k in range(count) for axis in (count + 1 + k, k)]
    x = b("Transpose", x, perm=[count, *pairs, 2 * count + 1])
    x = _reshaped(b, x, [-1, *np.multiply(outer, block).tolist(), *rest])
    crops = [slice(before, -after or None) for before, after in _margins(call, 2).tolist()]
    return sliced(b, x, [slice(None), *crops])


def _blocks(op_type: str) -> Rule:
    def rule(call: Call) -> ir.Value:
        x, size = call.values.channels_first(call.input(0)), call.option("block_size")
        if not 0 < size < 1 << 15:
            raise Unsupported(f"its block size is {size}.")
        return call.values.channels_last(call.b(op_type, x, blocksize=size))

    return rule


def _gather(call: Call) -> ir.Value:
    if call.option("batch_dims"):
        raise Unsupported("capsc reads it only with batch_dims 0.")
    return call.b("Gather", *call.inputs(), axis=call.axis(call.option("axis")))


def _dynamic_update_slice(call: Call) -> ir.Value:
    """A start is moved back as far as the update needs to fit."""
    b, x, update = call.b, call.input(0), call.input(1)
    room = np.subtract(shape_of(x), shape_of(update))
    if room.min() < 0:
        raise Unsupported("its update is larger than its input.")
    limits.check_tensor(call.result.name, (*shape_of(update), len(room)))
    starts = np.clip(call.ints(2, "its start"), 0, room)
    places = np.moveaxis(np.indices(shape_of(update)), 0, -1) + starts
    return b("ScatterND", x, b.constant(places), update)


def _broadcast_to(call: Call, x: ir.Value, position: int) -> ir.Value:
    return call.b("Expand", x, call.b.ints(*call.ints(position, "its shape")))


def _range(call: Call) -> ir.Value:
    return call.b("Range", *(_reshaped(call.b, x, ()) for x in call.inputs()))


def _zeros_like(call: Call) -> ir.Value:
    return call.b.constant(np.zeros(shape_of(call.input(0)), dtype_of(call.input(0))))


def _broadcast_args(call: Call) -> ir.Value:
    return call.b.ints(*np.broadcast_shapes(*(call.ints(at, "its shape") for at in (0, 1))))


_OF_FIRST_INPUT: dict[str, Rule] = {
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_TO": lambda call: _broadcast_to(call, call.input(0), 1),
    "DEPTH_TO_SPACE": _blocks("DepthToSpace"),
    "DYNAMIC_UPDATE_SLICE": _dynamic_update_slice,
    "EXPAND_DIMS": _expand_dims,
    "GATHER": _gather,
    "GATHER_ND": lambda call: call.b("GatherND", *call.inputs()),
    "MIRROR_PAD": _mirror_pad,
    "PAD": _pad,
    "PADV2": _pad,
    "RESHAPE": _reshape,
    "REVERSE_V2": _reverse,
    "SLICE": _slice,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "SPACE_TO_DEPTH": _blocks("SpaceToDepth"),
    "SPLIT_V": _split_v,
    "SQUEEZE": _squeeze,
    "STRIDED_SLICE": _strided_slice,
    "TILE": lambda call: call.b("Tile", *call.inputs()),
    "TRANSPOSE": _transpose,
    "UNPACK": _unpack,
}
RULES: dict[str, Rule] = {
    **{kind: copying(rule) for kind, rule in _OF_FIRST_INPUT.items()},
    "BROADCAST_ARGS": _broadcast_args,
    "CONCATENATION": _concatenation,
    "EMBEDDING_LOOKUP": lambda call: call.b("Gather", call.input(1), call.input(0)),
    "FILL": lambda call: _broadcast_to(call, call.input(1), 0),
    "PACK": _pack,
    "RANGE": _range,
    "RANK": lambda call: call.b.constant(np.int64(len(shape_of(call.input(0))))),
    "SHAPE": lambda call: call.b.ints(*shape_of(call.input(0))),
    "SPLIT": copying(_split, 1),
    "ZEROS_LIKE": _zeros_like,
}
