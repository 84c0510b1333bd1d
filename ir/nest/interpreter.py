"""What a program computes, in NumPy: the one definition of its arithmetic."""

from collections.abc import Sequence

import numpy as np

from capsc.ir.graph import Array
from capsc.ir.nest import logarithms
from capsc.ir.nest.program import REDUCTIONS, Instruction, Program

_ELEMENTS_AT_ONCE = 1 << 20
"""Samples run together until the largest tensor has this many elements."""
_UFUNCS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "add": np.add,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "sub": np.subtract,
}


def run(program: Program, inputs: Sequence[Array]) -> list[Array]:
    """Each output, flat. The inputs and the outputs have a leading axis of samples."""
    largest = max(program.size(step.axes) for step in program.instructions)
    flat, count = [x.reshape(len(x), -1) for x in inputs], max(_ELEMENTS_AT_ONCE // largest, 1)
    starts = range(0, len(inputs[0]), count)
    parts = [_run(program, [x[at : at + count].T for x in flat]) for at in starts]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def _run(program: Program, inputs: Sequence[Array]) -> list[Array]:
    """Here the samples are the last axis, as a program's own are often too short for NumPy."""
    known: dict[int, Array] = {}
    for value, step in enumerate(program.instructions):
        known[value] = _evaluate(program, value, [known[each] for each in step.operands], inputs)
        for operand in set(step.operands):
            if program.readers[operand][-1] == value and operand not in program.outputs:
                del known[operand]
    parts = [known[output].T for output in program.outputs]
    return [np.broadcast_to(part, (inputs[0].shape[1], part.shape[1])) for part in parts]


def _evaluate(
    program: Program, value: int, operands: Sequence[Array], inputs: Sequence[Array]
) -> Array:
    """An int64 array with the instruction's axes, and then the samples. A store is flat."""
    step = program[value]
    match step.opcode:
        case "number":
            return np.array([step.amount], np.int64)
        case "constant":
            return program.constants[program.positions(step), None].astype(np.int64)
        case "input":
            return inputs[step.amount].astype(np.int64, "C").take(program.positions(step), 0)
        case "gather":
            return operands[0].take(program.positions(step), 0)
    space, spread = program.space(value), []
    for axes, x in zip((program[each].axes for each in step.operands), operands, strict=True):
        is_whole = axes == space or (not axes and step.opcode != "dot")
        spread.append(
            x
            if is_whole
            else x.reshape(*(program.extents[a] if a in axes else 1 for a in space), -1)
        )
    if step.opcode not in ("store", *REDUCTIONS):
        return _elementwise(program, step, spread)
    every, kept = range(len(space) + 1), [*map(space.index, step.axes), len(space)]
    if step.opcode == "dot":
        return np.asarray(np.einsum(spread[0], [*every], spread[1], [*every], kept))
    if step.opcode == "largest":
        return np.asarray(spread[0].max(tuple(set(every) - set(kept))))
    whole = np.broadcast_to(spread[0], (*program.shape(space), spread[0].shape[-1]))
    return whole.transpose(kept).reshape(-1, whole.shape[-1])


def _elementwise(program: Program, step: Instruction, operands: Sequence[Array]) -> Array:
    a, b = operands[0], operands[-1]
    match step.opcode:
        case "flip":
            return np.where(b < 0, -a, a)
        case "shift":
            return (a + (1 << step.amount - 1)) >> step.amount
        case "clamp":
            return np.asarray(np.minimum(np.maximum(a, step.limits[0]), step.limits[1]))
        case "log2":
            return logarithms.log2(a)
        case "decay":
            return logarithms.decay(a, step.amount)
        case "scale":
            return logarithms.scale(a, b, step.limits[1])
        case "table":
            left, right = (program.table(step)[(a >> 8) + k].astype(np.int64) for k in (0, 1))
            return np.asarray(256 * left + (right - left) * (a & 255))
    return np.asarray(_UFUNCS[step.opcode](*operands))
