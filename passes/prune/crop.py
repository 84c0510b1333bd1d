"""Compute only the rows and columns that reach an output.

A strided window with no padding never reads the last rows and columns of its input, and the waste
grows with each layer before it. Changes no bit of any output.
"""

from dataclasses import replace

import onnx_ir as ir

from capsc.ir.editing import set_op
from capsc.ir.graph import Shape, activations, shape_of
from capsc.ir.ops import WindowOp, op_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT, NO_RUNNING_POOLS


@graph_pass(requires=[INTEGER, LAID_OUT, NO_RUNNING_POOLS], ensures=[INTEGER, LAID_OUT])
def crop(model: ir.Model) -> None:
    for node in reversed(model.graph):
        op, image = op_of(node), node.outputs[0]
        readers = [(reader, op_of(reader)) for reader in image.consumers()]
        windows = [(reader, window) for reader, window in readers if isinstance(window, WindowOp)]
        if not isinstance(op, WindowOp) or image.is_graph_output() or len(windows) < len(readers):
            continue
        if any(len(activations(each)) > 1 for each in (node, *image.consumers())):
            continue
        _, *size, channels = shape_of(image)
        reaches = [_reach(window, shape_of(reader.outputs[0])) for reader, window in windows]
        needed = [min(size[axis], max(1, *(reach[axis] for reach in reaches))) for axis in (0, 1)]
        if needed != size:
            image.shape = ir.Shape((1, *needed, channels))
            for each, window in [(node, op), *windows]:
                _fit_pads(each, window)


def _reach(op: WindowOp, output: Shape) -> list[int]:
    """How many rows and columns of input it takes to make `output`, were there no end to them."""
    return [(output[1 + a] - 1) * op.strides[a] + op.span(a) - op.pads[a] for a in (0, 1)]


def _fit_pads(node: ir.Node, op: WindowOp) -> None:
    """Set the bottom and right pads so that the shapes on either side of `node` hold."""
    rows, columns = _reach(op, shape_of(node.outputs[0]))
    _, height, width, _ = shape_of(activations(node)[0])
    set_op(node, replace(op, pads=(*op.pads[:2], rows - height, columns - width)))
