"""A loop nest reads its inputs where they lie, and writes its output in the order of theirs."""

from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import Array, activations, name_of, shape_of
from capsc.ir.nest.program import Instruction, Program
from capsc.ir.ops.copy import positions
from capsc.ir.ops.nest import QNest
from capsc.passes.layout.views import Layout, View


def nest(layout: Layout, node: ir.Node, op: QNest) -> bool:
    program, inputs = op.program, []
    for number, old in enumerate(activations(node)):
        view = layout.views[old]
        loads = {
            value: _strided(step, view.index.ravel()[program.positions(step)])
            for value, step in enumerate(program.instructions)
            if step.opcode == "input" and step.amount == number
        }
        if all(loads.values()):
            program = program.replacing({value: load for value, load in loads.items() if load})
        inputs.append(view.base if all(loads.values()) else layout.stored(old))
    stores = {y: replace(program[y], axes=_order_of_inputs(program, y)) for y in program.outputs}
    olds, new = node.outputs, QNest.of(program.replacing(stores), op.output_bits)
    formats, names = [qparams(old) for old in olds], [name_of(old) for old in olds]
    results = layout.builder.add_multi_output(new, inputs, formats, node.name or "", names)
    for old, result, y in zip(olds, results, program.outputs, strict=True):
        perm = (1 + stores[y].axes.index(axis) for axis in program[y].axes)
        layout.views[old] = View(result, positions(shape_of(result)).transpose(0, *perm))
    return True


def _strided(load: Instruction, index: Array) -> Instruction | None:
    """The load that finds its elements at `index`, if strides can."""
    steps = [np.unique(np.diff(index, axis=axis)) for axis in range(index.ndim)]
    if any(len(each) > 1 for each in steps):
        return None
    return replace(load, offset=int(index.flat[0]), strides=tuple(int(each[0]) for each in steps))


def _order_of_inputs(program: Program, output: int) -> tuple[int, ...]:
    """So an image that is normalised stays HWC."""
    store = program[output]
    if not program.readers[output]:
        for step in program.instructions:
            if step.opcode == "input" and set(step.axes) == set(store.axes):
                strides = dict(zip(step.axes, step.strides, strict=True))
                return tuple(sorted(step.axes, key=lambda axis: -abs(strides[axis])))
    return store.axes
