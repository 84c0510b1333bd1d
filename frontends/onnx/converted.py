"""Checks on our own ops in a file that `capsc convert` wrote, which may have been edited since."""

import dataclasses
from typing import Literal, get_args, get_origin

import numpy as np

from capsc.frontends import limits
from capsc.ir.graph import Array, Shape
from capsc.ir.ops import AttentionRouting, DynamicRouting, FloatOp, Length, Squash


def is_sound(op: FloatOp, shape: Shape) -> bool:
    """Whether `op` is well formed for an input of `shape`."""
    if not all(_has_type(getattr(op, field.name), field.type) for field in dataclasses.fields(op)):
        return False
    if isinstance(op, Squash | Length):
        return -len(shape) <= op.axis < len(shape)
    if isinstance(op, DynamicRouting):
        return 1 <= op.passes <= limits.ROUTING_PASSES and _fits(op, op.prior, shape)
    return not isinstance(op, AttentionRouting) or _fits(op, op.offset, shape)


def _has_type(value: object, kind: object) -> bool:
    if get_origin(kind) is Literal:
        return value in get_args(kind)
    if kind in (Array, Array | None):
        absent = value is None and kind != Array
        return absent or (isinstance(value, np.ndarray) and value.dtype == np.float32)
    return type(value) is kind and (not isinstance(value, float) or bool(np.isfinite(value)))


def _fits(op: DynamicRouting | AttentionRouting, per_pair: Array | None, shape: Shape) -> bool:
    """Whether the constants suit an input of `shape`. `per_pair` is the prior or the offset."""
    if op.weights.ndim != 4 or len(shape) != 3 or not op.weights.size:
        return False
    inputs, outputs, size, input_size = op.weights.shape
    return (
        inputs in (1, shape[1])
        and (shape[0], shape[2]) == (1, input_size)
        and (per_pair is None or per_pair.shape == (shape[1], outputs))
        and (op.bias is None or op.bias.shape == (outputs, size))
    )
