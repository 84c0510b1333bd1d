"""The standard ops that only move data, each as what it does to an array of positions."""

from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import choice, setting
from capsc.ir.graph import Array, activations, constant_of, shape_of
from capsc.ir.ops.copy import positions

Move = Callable[[ir.Node, Array], list[Array]]

REORDERINGS = (
    "DepthToSpace",
    "Flatten",
    "Reshape",
    "SpaceToDepth",
    "Squeeze",
    "Transpose",
    "Unsqueeze",
)
"""The data movement ops whose result has each element of the input exactly once."""


def _reshape(node: ir.Node, x: Array) -> list[Array]:
    return [x.reshape(shape_of(node.outputs[0]))]


def _transpose(node: ir.Node, x: Array) -> list[Array]:
    return [x.transpose(node.attributes.get_ints("perm"))]


def _expand(node: ir.Node, x: Array) -> list[Array]:
    return [np.broadcast_to(x, shape_of(node.outputs[0]))]


def _tile(node: ir.Node, x: Array) -> list[Array]:
    return [np.tile(x, np.array(shape_of(node.outputs[0]), int) // x.shape)]


def _slice(node: ir.Node, x: Array) -> list[Array]:
    roles = enumerate(("starts", "ends", "axes", "steps"), 1)
    starts, _, axes, steps = (setting(node, index, role) for index, role in roles)
    assert starts is not None
    for number, start in enumerate(starts.tolist()):
        axis = number if axes is None else int(axes[number])
        step, size = 1 if steps is None else int(steps[number]), x.shape[axis]
        first = min(max(start + size * (start < 0), 0), size - 1)
        x = x.take([first + step * n for n in range(shape_of(node.outputs[0])[axis])], axis)
    return [x]


def _split(node: ir.Node, x: Array) -> list[Array]:
    axis = node.attributes.get_int("axis", 0)
    return np.split(
        x, np.cumsum([shape_of(part)[axis] for part in node.outputs[:-1]], 0, int), axis
    )


def _depth_to_space(node: ir.Node, x: Array) -> list[Array]:
    block, (batch, _, height, width) = node.attributes.get_int("blocksize", 1), x.shape
    if choice(node, "mode", "DCR", "CRD") == "DCR":
        x = x.reshape(batch, block, block, -1, height, width).transpose(0, 3, 4, 1, 5, 2)
    else:
        x = x.reshape(batch, -1, block, block, height, width).transpose(0, 1, 4, 2, 5, 3)
    return _reshape(node, x)


def _space_to_depth(node: ir.Node, x: Array) -> list[Array]:
    block, (batch, channels, height, _) = node.attributes.get_int("blocksize", 1), x.shape
    x = x.reshape(batch, channels, height // block, block, -1, block)
    return _reshape(node, x.transpose(0, 3, 5, 1, 2, 4))


MOVES: dict[str, Move] = {
    "DepthToSpace": _depth_to_space,
    "Expand": _expand,
    "Flatten": _reshape,
    "Reshape": _reshape,
    "Slice": _slice,
    "SpaceToDepth": _space_to_depth,
    "Split": _split,
    "Squeeze": _reshape,
    "Tile": _tile,
    "Transpose": _transpose,
    "Unsqueeze": _reshape,
}


def moved_positions(node: ir.Node) -> list[Array]:
    """For each output of `node`, where in its first input every element comes from."""
    assert node.inputs[0] is not None
    return MOVES[node.op_type](node, positions(shape_of(node.inputs[0])))


def only_moves(node: ir.Node) -> bool:
    """Whether each element of its results is one of its activations', at a fixed place."""
    inputs = activations(node)
    if node.op_type == "Concat":
        return len(inputs) == len(node.inputs)
    return node.op_type in (*MOVES, "Gather") and inputs == list(node.inputs[:1])


def moved_labels(node: ir.Node, labels: list[Array]) -> list[Array]:
    """What a node that `only_moves` makes of arrays that stand for its activations."""
    axis = node.attributes.get_int("axis", 0)
    if node.op_type == "Concat":
        return [np.concatenate(labels, axis)]
    if node.op_type == "Gather":
        return [np.asarray(labels[0].take(np.asarray(constant_of(node.inputs[1])), axis))]
    return MOVES[node.op_type](node, labels[0])
