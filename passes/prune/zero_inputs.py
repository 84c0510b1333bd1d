"""Remove the inputs whose weights are all zero, by gathering the others at run time.

An input capsule that predicts nothing has no say in a softmax over the outputs. A dense layer's
inputs are gathered where `channels` cannot stop them from being computed, as after a Flatten.
Changes no bit of any output.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.editing import set_op
from capsc.ir.graph import Array, Shape, add_constant, name_of, new_value, shape_of
from capsc.ir.ops import IntegerOp, QConv, QRouting, QSelect
from capsc.ir.plan import Layer, layers_of
from capsc.ir.quantization import set_qparams
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER, LAID_OUT
from capsc.passes.prune.channels import CHANNEL_MULTIPLE


@graph_pass(requires=[INTEGER, LAID_OUT], ensures=[INTEGER, LAID_OUT])
def remove_zero_inputs(model: ir.Model, pruned: Collection[str] = ()) -> None:
    """Gathering can cost a dense layer more time than it saves, so only the `pruned` ones do it."""
    for layer in layers_of(model.graph):
        op = layer.op
        if isinstance(op, QRouting) and op.softmax_over == "outputs":
            kept = np.asarray(op.weights.any((1, 2, 3)))
            if kept.any() and not kept.all():
                _gather(model.graph, layer, kept, op.sizes.input_size, op.with_inputs(kept))
        elif isinstance(op, QConv) and layer.name in pruned and is_dense(layer):
            kept = np.asarray(op.weights.any((0, 1, 2)))
            if kept.any() and np.sum(~kept) >= CHANNEL_MULTIPLE:
                _gather(model.graph, layer, kept, 1, replace(op, weights=op.weights[..., kept]))


def is_dense(layer: Layer) -> bool:
    """Whether it is a matrix times one vector."""
    op = layer.op
    return isinstance(op, QConv) and op.is_pointwise and layer.input_shapes[0][:3] == (1, 1, 1)


def _gather(graph: ir.Graph, layer: Layer, kept: Array, size: int, smaller: IntegerOp) -> None:
    x = layer.inputs[0]
    select = QSelect(kept=kept, size=size, bits=qparams(x).bits)

    def tensor(role: str, shape: Shape) -> ir.Value:
        value = new_value(f"{name_of(layer.output)}.{role}", shape, select.dtype)
        set_qparams(value, qparams(x))
        return value

    fewer = tensor("inputs", select.output_shape(shape_of(x)))
    graph.insert_before(layer.node, select.to_node(graph, [x], fewer, f"{layer.name}.inputs"))
    if isinstance(smaller, QConv):
        pixel = tensor("pixel", (1, 1, 1, int(kept.sum())))
        sizes = add_constant(graph, f"{pixel.name}.shape", np.array(shape_of(pixel), np.int64))
        reshape = ir.node("Reshape", [fewer, sizes], outputs=[pixel], name=pixel.name)
        graph.insert_before(layer.node, reshape)
        fewer = pixel
    layer.node.replace_input_with(0, fewer)
    set_op(layer.node, smaller)
