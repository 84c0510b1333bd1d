"""Layouts as index arrays: each element holds the flat position that it comes from."""

import math
from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape, shape_of

VIEWS = {"Reshape", "Transpose"}


def positions(value: ir.Value) -> Array:
    shape = shape_of(value)
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def size_of(value: ir.Value) -> int:
    return math.prod(shape_of(value))


def operand(node: ir.Node, index: int = 0) -> ir.Value:
    value = node.inputs[index]
    assert value is not None
    return value


def behind(value: ir.Value, op_types: set[str] = VIEWS) -> ir.Value:
    """The first value back from `value` that none of `op_types` produces."""
    while (node := value.producer()) is not None and node.op_type in op_types:
        value = operand(node)
    return value


def view_index(value: ir.Value) -> Array:
    """The layout of `value`, as positions in the value `behind` it."""
    node = value.producer()
    if node is None or node.op_type not in VIEWS:
        return positions(value)
    return moved(node, view_index(operand(node)))


def moved(view: ir.Node, index: Array) -> Array:
    """The layout `index` after the Reshape or Transpose `view`."""
    if view.op_type == "Reshape":
        return index.reshape(shape_of(view.outputs[0]))
    return index.transpose(view.attributes.get_ints("perm"))


def strides(size: int, place: Callable[[int], int]) -> list[tuple[int, int]]:
    """The axes of a strided map, as (extent, step), outermost first.

    Reshapes, transposes and sums send position n to Σ digit · step, where the digits are those
    of n in a mixed radix. An axis ends at the first divisor that breaks its progression, so few
    calls of `place` are needed. For any other map the result is wrong, and callers must check.
    """
    axes, stride = [], 1
    while stride < size:
        rest, step = size // stride, place(stride)
        divisors = (np.flatnonzero(rest % np.arange(2, rest) == 0) + 2).tolist()
        extent = next((n for n in divisors if place(n * stride) != n * step), rest)
        axes.append((extent, step))
        stride *= extent
    return axes[::-1]


def grouped(size: int, place: Callable[[int], int], groups: int) -> Array | None:
    """[groups, size / groups]: the positions that a strided map sends to each place, in order."""
    places = np.zeros((), np.int64)
    for extent, step in strides(size, place):
        places = np.add.outer(places, step * np.arange(extent))
    order = np.argsort(places, axis=None, kind="stable")
    if size % groups or (places.ravel()[order] != np.arange(size) // (size // groups)).any():
        return None
    return order.reshape(groups, -1)


def as_transpose(index: Array) -> tuple[Shape, Shape] | None:
    """The shape and the permutation with which reshape, then transpose, gives `index`."""
    flat = index.ravel()
    axes = strides(flat.size, lambda position: int(flat[position]))
    order = sorted(range(len(axes)), key=lambda axis: -axes[axis][1])
    shape = (1, *(axes[axis][0] for axis in order))
    perm = (0, *(1 + order.index(axis) for axis in range(len(axes))))
    matches = np.array_equal(np.arange(flat.size).reshape(shape).transpose(perm).ravel(), flat)
    return (shape, perm) if matches else None
