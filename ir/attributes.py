"""Reading the settings of standard ops, from their attributes and their constant inputs."""

import math
from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, Shape, activations, constant_of, shape_of
from capsc.ir.quantization import Range

UNBOUNDED = (-math.inf, math.inf)
CEILING = "ai.capsc.ceiling"
"""Metadata of a per-channel Min's result: a single upper limit that may replace its limits."""


def attributes_of(node: ir.Node) -> dict[str, Any]:
    """The values of the attributes of `node`, by name."""
    return {name: attribute.value for name, attribute in node.attributes.items()}


def setting(node: ir.Node, index: int, role: str) -> Array | None:
    """The optional input `index`, which must be a constant. `role` names it in the refusal."""
    if index >= len(node.inputs) or node.inputs[index] is None:
        return None
    if (array := constant_of(node.inputs[index])) is None:
        raise NodeError(node, f"its {role} must be constant, not computed at run time.")
    return array


def choice(node: ir.Node, attribute: str, *known: str) -> str:
    """The value of a string attribute, which must be one of `known`. The first is the default."""
    value = node.attributes.get_string(attribute, known[0])
    if value not in known:
        raise NodeError(node, f"its {attribute} is '{value}', and capsc has {', '.join(known)}.")
    return value


def reduced_axes(node: ir.Node) -> tuple[int, ...]:
    """The axes of a Reduce op, non-negative and sorted."""
    rank, axes = len(shape_of(activations(node)[0])), setting(node, 1, "axes")
    if axes is None or not axes.size:
        return () if node.attributes.get_int("noop_with_empty_axes", 0) else tuple(range(rank))
    return tuple(sorted({axis % rank for axis in axes.ravel().tolist()}))


def window_pads(node: ir.Node, window: Shape) -> Array:
    """A Conv's or a pool's padding before and after each spatial axis, as [2, rank]."""
    attributes, ones = node.attributes, [1] * len(window)
    mode = choice(node, "auto_pad", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    if not mode.startswith("SAME"):
        return np.reshape(attributes.get_ints("pads", [0] * 2 * len(window)), (2, -1))
    sizes, strides = (
        np.array(shape_of(activations(node)[0])[2:]),
        attributes.get_ints("strides", ones),
    )
    spans = (np.array(window) - 1) * attributes.get_ints("dilations", ones) + 1
    total = np.maximum((sizes - 1) // strides * strides + spans - sizes, 0)
    before = total // 2 if mode == "SAME_UPPER" else total - total // 2
    return np.stack([before, total - before])


def paddings(node: ir.Node) -> Array:
    """A Pad's padding before and after each axis, as [rank, 2]."""
    pads, axes = setting(node, 1, "pads"), setting(node, 3, "axes")
    assert pads is not None
    spread = np.zeros((len(shape_of(node.outputs[0])), 2), int)
    spread[slice(None) if axes is None else axes] = pads.reshape(2, -1).T
    return spread


def clamp_of(node: ir.Node) -> Range | None:
    """The limits of a Relu, or of a Clip whose limits are constants."""
    if node.op_type == "Relu":
        return 0, math.inf
    if node.op_type == "Min" and CEILING in node.outputs[0].metadata_props:
        return -math.inf, float(node.outputs[0].metadata_props[CEILING])
    if node.op_type != "Clip":
        return None
    limits = list(UNBOUNDED)
    for index, value in enumerate(node.inputs[1:]):
        if value is not None:
            if (limit := constant_of(value)) is None:
                return None
            limits[index] = float(limit.item())
    return min(limits), limits[1]


def constant_input(node: ir.Node, index: int, role: str) -> Array:
    """As `setting`, for an input that the op requires."""
    array = setting(node, index, role)
    assert array is not None
    return array
