"""Let a global pool take each row as soon as the layer before it has made it.

Then that layer's output never exists as a whole. This comes after every pass that changes a
window. Changes no bit of any output.
"""

import dataclasses

import onnx_ir as ir

from capsc.ir.editing import set_op, sole_consumer
from capsc.ir.graph import activations, shape_of
from capsc.ir.ops import PoolOp, QAveragePool, QMaxPool, QRunningAveragePool, QRunningMaxPool, op_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT

_RUNNING = {QAveragePool: QRunningAveragePool, QMaxPool: QRunningMaxPool}
_FEWEST_PIXELS_SAVED = 8
"""Twice the four int8 pixels' worth of room that an average's int32 sums take."""


@graph_pass(requires=[INTEGER, LAID_OUT], ensures=[INTEGER, LAID_OUT])
def run_pools_by_rows(model: ir.Model) -> None:
    for node in model.graph:
        op = op_of(node)
        if isinstance(op, PoolOp) and type(op) in _RUNNING and _saves_memory(node, op):
            fields = {field.name: getattr(op, field.name) for field in dataclasses.fields(op)}
            running = _RUNNING[type(op)](**fields)
            node.op_type = running.OP_TYPE
            set_op(node, running)


def _saves_memory(node: ir.Node, op: PoolOp) -> bool:
    image = activations(node)[0]
    is_global = shape_of(node.outputs[0])[1:3] == (1, 1) and op.dilations == (1, 1)
    is_inside = op.pads[:2] == (0, 0) and max(op.pads) == 0
    return (
        is_global
        and is_inside
        and not (isinstance(op, QAveragePool) and op.counted)
        and not image.is_graph_input()
        and sole_consumer(image) is node
        and (op.size[0] - 1) * op.size[1] >= _FEWEST_PIXELS_SAVED
    )
