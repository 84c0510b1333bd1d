"""Lower a float graph to the ops that have quantization rules, and fold affine ops into weights.

Requires a canonical float graph. Ensures that every product with a constant matrix is a Gemm with
[outputs, inputs] weights and a bias, that no per-channel scale or shift follows one or a Conv, and
that a Relu or Clip comes straight after the layer that can fuse it. A tensor that keeps its name
keeps its values, so stored ranges stay true. A second run changes nothing.
"""

import onnx_ir as ir

from capsc.ir.editing import is_used, remove_unused
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, NO_UNUSED_NODES, SIMPLIFIED
from capsc.passes.simplify.exponentials import rewrite_exponentials
from capsc.passes.simplify.loops import edit_bodies
from capsc.passes.simplify.lowering import LOWERINGS, lower_batch_norm
from capsc.passes.simplify.magnitudes import fuse_magnitudes
from capsc.passes.simplify.padding import fold_pad
from capsc.passes.simplify.volumes import WINDOWED, lower_window
from capsc.passes.simplify.weights import absorb_followers, fold_forward
from capsc.passes.state.unpack import unpack_states

__all__ = ["LOWERINGS", "simplify"]


@graph_pass(requires=[FLOAT], ensures=[FLOAT, SIMPLIFIED, NO_UNUSED_NODES])
def simplify(model: ir.Model) -> None:
    graph = model.graph
    unpack_states(model)
    edit_bodies(graph, simplify)
    for node in graph:
        if node.op_type == "MaxPool" and not any(map(is_used, node.outputs[1:])):
            node.resize_outputs(1)
    for node in list(graph):
        if node.op_type in LOWERINGS and not node.domain:
            LOWERINGS[node.op_type].rewrite(node)
    rewrite_exponentials(graph)
    fuse_magnitudes(graph)
    for node in list(graph):
        if node.op_type in WINDOWED:
            lower_window(node)
    for node in reversed(list(graph)):
        if node.op_type == "Pad":
            fold_pad(node)
    remove_unused(graph)
    absorb_followers(graph)
    for node in reversed(list(graph)):
        if not fold_forward(node) and node.op_type == "BatchNormalization":
            lower_batch_norm(node)
    absorb_followers(graph)
    remove_unused(graph)
