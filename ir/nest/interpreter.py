"""What a program computes, in NumPy: the one definition of its arithmetic."""

from collections.abc import Sequence

import numpy as np

from capsc.ir.arithmetic import round_shift
from capsc.ir.graph import Array
from capsc.ir.nest import logarithms
from capsc.ir.nest.program import Axes, Instruction, Program

_ELEMENTS_AT_ONCE = 1 << 17
"""Samples run together until the largest tensor has this many elements, which stay in cache."""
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
    parts = [_run(program, [x[at : at + count] for x in flat]) for at in starts]
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def _run(program: Program, inputs: Sequence[Array]) -> list[Array]:
    known: dict[int, Array] = {}
    for value, step in enumerate(program.instructions):
        known[value] = _evaluate(program, value, [known[each] for each in step.operands], inputs)
        for operand in set(step.operands):
            if program.readers[operand][-1] == value and operand not in program.outputs:
                del known[operand]
    parts = [known[output] for output in program.outputs]
    return [np.broadcast_to(part, (len(inputs[0]), part.shape[1])) for part in parts]


def _evaluate(
    program: Program, value: int, operands: Sequence[Array], inputs: Sequence[Array]
) -> Array:
    """An int64 array of samples, with an axis for each of the instruction's. A store is flat."""
    step, space = program[value], program.space(value)
    match step.opcode:
        case "number":
            return np.array([step.amount], np.int64)
        case "constant":
            return np.asarray(program.constants[None, program.positions(step)], np.int64)
        case "input":
            return inputs[step.amount].take(program.positions(step), 1).astype(np.int64)
        case "gather":
            return operands[0].take(program.positions(step), 1)
    spread = [
        x.reshape(-1, *(program.extents[a] if a in program[operand].axes else 1 for a in space))
        for operand, x in zip(step.operands, operands, strict=True)
    ]
    every, kept = range(len(space) + 1), _places(space, step.axes)
    match step.opcode:
        case "store":
            whole = np.broadcast_to(spread[0], (len(spread[0]), *program.shape(space)))
            return whole.transpose(0, *kept).reshape(len(whole), -1)
        case "dot":
            return np.asarray(np.einsum(spread[0], [*every], spread[1], [*every], [0, *kept]))
        case "largest":
            return np.asarray(spread[0].max(tuple(set(every[1:]) - set(kept))))
    return _elementwise(program, step, spread)


def _places(space: Axes, axes: Axes) -> list[int]:
    return [1 + space.index(axis) for axis in axes]


def _elementwise(program: Program, step: Instruction, operands: Sequence[Array]) -> Array:
    a, b = operands[0], operands[-1]
    match step.opcode:
        case "flip":
            return np.where(b < 0, -a, a)
        case "shift":
            return round_shift(a, step.amount)
        case "clamp":
            return np.asarray(np.clip(a, step.limits[0], step.limits[1]))
        case "log2":
            return logarithms.log2(a)
        case "decay":
            return logarithms.decay(a)
        case "scale":
            return logarithms.scale(a, b, step.limits[1])
        case "table":
            left, right = (program.table(step)[(a >> 8) + k].astype(np.int64) for k in (0, 1))
            return np.asarray(256 * left + (right - left) * (a & 255))
    return np.asarray(_UFUNCS[step.opcode](*operands))
