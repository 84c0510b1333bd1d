"""Checks on our own ops in a file that `capsc convert` wrote, which may have been edited since."""

import dataclasses
from typing import Literal, get_args, get_origin

import numpy as np
from google.protobuf.message import DecodeError

from capsc.frontends import limits
from capsc.ir.graph import Array, Shape, shape_of
from capsc.ir.graph_builder import Operands
from capsc.ir.ops import (
    AttentionRouting,
    DynamicRouting,
    FloatLoop,
    FloatOp,
    Length,
    Recurrence,
    Squash,
)


def is_sound(op: FloatOp, inputs: Operands) -> bool:
    """Whether `op` is well formed for the inputs of its node, of which the first is present."""
    if isinstance(op, FloatLoop):
        return _is_sound_loop(op, inputs[:-1])
    if not all(_has_type(getattr(op, field.name), field.type) for field in dataclasses.fields(op)):
        return False
    shapes = [() if value is None else shape_of(value) for value in inputs]
    shape = shapes[0]
    if isinstance(op, Recurrence):
        return op.fits(shapes)
    if isinstance(op, Squash | Length):
        return -len(shape) <= op.axis < len(shape)
    if isinstance(op, DynamicRouting):
        return 1 <= op.passes <= limits.ROUTING_PASSES and _fits(op, op.prior, shape)
    return not isinstance(op, AttentionRouting) or _fits(op, op.offset, shape)


def _is_sound_loop(op: FloatLoop, inputs: Operands) -> bool:
    counts = (op.iterations, op.scanned, op.carried, op.stacked)
    if not all(type(count) is int and 0 <= count <= limits.NODES for count in counts):
        return False
    try:
        return (
            min(op.iterations, op.carried, len(op.results)) > 0
            and op.scanned <= len(op.reads)
            and op.stacked <= len(op.results)
            and [x and shape_of(x) for x in inputs] == op.input_shapes()
            and all(x.shape == y.shape for x, y in op.carries)
        )
    except (AssertionError, AttributeError, DecodeError, RuntimeError, ValueError):
        return False


def _has_type(value: object, kind: object) -> bool:
    if get_origin(kind) is Literal:
        return value in get_args(kind)
    if get_origin(kind) is tuple:
        return isinstance(value, tuple) and all(_has_type(x, get_args(kind)[0]) for x in value)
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
