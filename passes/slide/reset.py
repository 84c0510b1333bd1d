"""Start each history as its layer's response to a window of zeros."""

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import activations, shape_of
from capsc.ir.ops import QPushState, op_of
from capsc.ir.reference import run_node
from capsc.ir.state import port_inputs, set_reset_value
from capsc.passes.base import graph_pass
from capsc.passes.invariants import INTEGER


@graph_pass(requires=[INTEGER], ensures=[INTEGER])
def settle_histories(model: ir.Model) -> None:
    """For a sliding graph whose states are placed, and whose rounding is final.

    All frames of zeros are alike, and so are all steady frames of the response to them. So one run
    is enough, in which each history takes copies of its new frames.
    """
    graph = model.graph
    known = {x: qparams(x).quantize(np.zeros((1, *shape_of(x)))) for x in port_inputs(graph)}
    for node in graph:
        if isinstance(op := op_of(node), QPushState):
            history, frames = activations(node)
            (new,) = known[frames]
            indices = np.arange(shape_of(history)[op.axis]) % new.shape[op.axis]
            results = [new.take(indices, op.axis)[None]]
            set_reset_value(history, results[0][0], op.axis)
        else:
            results = run_node(node, [known[x] for x in activations(node)])
        known.update(zip(node.outputs, results, strict=True))
