"""The conversions at typed ports work in whichever order their tensor lies."""

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import dtype_of, shape_of
from capsc.ir.ops import ConversionOp, QToFloat
from capsc.ir.quantization import set_qparams
from capsc.passes.layout.views import Layout, View, ordering_perm


def convert(layout: Layout, node: ir.Node, op: ConversionOp) -> bool:
    """A conversion that changes no value becomes a Reshape, with the new meaning."""
    view, old = layout.input_view(node), node.outputs[0]
    if not view.is_permutation:
        return False
    if isinstance(op, QToFloat) and ordering_perm(view.index, ()) is None:
        return False  # the output needs a copy, which is cheaper before it is widened
    if op.is_identity(dtype_of(view.base)):
        result = layout.builder.reshape(view.base, shape_of(view.base), always=True)
        set_qparams(result, qparams(old))
    else:
        channel = op.channel_of(view.index.shape).ravel()[np.argsort(view.index.ravel())]
        result = layout.add(node, op.assigned(channel), [view.base])
    layout.views[old] = View(result, view.index)
    return True
