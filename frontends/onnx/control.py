"""Unrolling If, Loop, Scan and sequence ops. Control flow that depends on the data is refused."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Attributes, Unsupported, known
from capsc.ir.graph import shape_of

Item = Any
"""A tensor, a tuple of tensors for a sequence, or None for an absent input."""
Call = Callable[[onnx.GraphProto, Sequence[Item]], list[Item]]


def _if(b: FoldingBuilder, call: Call, inputs: list[Item], attributes: Attributes) -> list[Item]:
    taken = known(inputs[0], "its condition").item()
    return call(attributes["then_branch" if taken else "else_branch"], [])


def _loop(b: FoldingBuilder, call: Call, inputs: list[Item], attributes: Attributes) -> list[Item]:
    count, condition, *state = inputs
    trips = None if count is None else known(count, "its number of iterations").item()
    going = b.constant(True) if condition is None else condition
    rows = []
    for index in itertools.count():
        if trips is not None and index >= trips:
            break
        if condition is not None and not known(going, "its condition").item():
            break
        limits.check(index + 1, limits.LOOP_ITERATIONS, f"Iterations of loop '{b.label}'")
        going, *results = call(attributes["body"], [b.constant(np.int64(index)), going, *state])
        state, row = results[: len(state)], results[len(state) :]
        rows.append(row)
    return [*state, *(_stack(b, column, 0) for column in zip(*rows, strict=True))]


def _scan(b: FoldingBuilder, call: Call, inputs: list[Item], attributes: Attributes) -> list[Item]:
    def setting(name: str, index: int) -> int:
        return int(attributes[name][index]) if name in attributes else 0

    carried = len(inputs) - attributes["num_scan_inputs"]
    state, rows = inputs[:carried], []
    scanned = [
        _unstack(b, x, setting("scan_input_axes", k))[
            :: 1 - 2 * setting("scan_input_directions", k)
        ]
        for k, x in enumerate(inputs[carried:])
    ]
    for slices in zip(*scanned, strict=True):
        results = call(attributes["body"], [*state, *slices])
        state, row = results[:carried], results[carried:]
        rows.append(row)
    for k, column in enumerate(zip(*rows, strict=True)):
        ordered = column[:: 1 - 2 * setting("scan_output_directions", k)]
        state.append(_stack(b, ordered, setting("scan_output_axes", k)))
    return state


def _stack(b: FoldingBuilder, values: Sequence[ir.Value], axis: int) -> ir.Value:
    return b("Concat", *(b("Unsqueeze", value, b.ints(axis)) for value in values), axis=axis)


def _unstack(b: FoldingBuilder, x: ir.Value, axis: int) -> list[ir.Value]:
    return [b("Squeeze", part, b.ints(axis)) for part in _split(b, x, axis, np.array(1))]


def _split(b: FoldingBuilder, x: ir.Value, axis: int, sizes: Any) -> list[ir.Value]:
    """`sizes` lists the parts' sizes, or is one size for all."""
    if sizes.ndim == 0:
        length = shape_of(x)[axis]
        sizes = np.diff([*range(0, length, int(sizes)), length])
    limits.check(len(sizes), limits.LOOP_ITERATIONS, f"Parts made by '{b.label}'")
    return b.add("Split", [x, b.ints(*sizes)], {"axis": axis}, len(sizes))


def _sequence_op(
    b: FoldingBuilder, op_type: str, inputs: list[Item], attributes: Attributes
) -> Item:
    def position(value: ir.Value) -> int:
        return int(known(value, "its position").item())

    axis = attributes.get("axis", 0)
    match op_type, [item for item in inputs if item is not None]:
        case "SequenceEmpty" | "SequenceConstruct", values:
            return tuple(values)
        case "SequenceLength", [tuple(items)]:
            return b.constant(np.int64(len(items)))
        case "SequenceAt", [tuple(items), at]:
            return items[position(at)]
        case "SequenceInsert", [tuple(items), value, *at]:
            index = position(at[0]) if at else len(items)
            return (*items[:index], value, *items[index:])
        case "SequenceErase", [tuple(items), *at]:
            index = range(len(items))[position(at[0]) if at else -1]
            return (*items[:index], *items[index + 1 :])
        case "SplitToSequence", [x] if not attributes.get("keepdims", 1):
            return tuple(_unstack(b, x, axis))
        case "SplitToSequence", [x, *sizes]:
            return tuple(_split(b, x, axis, known(sizes[0], "its split") if sizes else np.array(1)))
        case "ConcatFromSequence", [tuple(items)] if attributes.get("new_axis"):
            return _stack(b, items, axis)
        case "ConcatFromSequence", [tuple(items)]:
            return b("Concat", *items, axis=axis)
        case "Identity", [items]:
            return items
    raise Unsupported("capsc cannot unroll this use of a sequence.")


_CONTROL = {"If": _if, "Loop": _loop, "Scan": _scan}


def handles(op_type: str, inputs: Sequence[Item]) -> bool:
    on_sequence = "Sequence" in op_type and op_type != "ReverseSequence"
    return op_type in _CONTROL or on_sequence or any(isinstance(x, tuple) for x in inputs)


def unroll(
    b: FoldingBuilder, call: Call, op_type: str, inputs: list[Item], attributes: Attributes
) -> list[Item]:
    """The results of a node that this module `handles`. `call` traces a subgraph."""
    if op_type in _CONTROL:
        return _CONTROL[op_type](b, call, inputs, attributes)
    return [_sequence_op(b, op_type, inputs, attributes)]
