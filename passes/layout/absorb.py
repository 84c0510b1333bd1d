"""How each op takes its input in the order in which it already lies.

A rule returns False if it cannot, and the input is then copied into order.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.ir.editing import set_op
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.ops import (
    IntegerOp,
    QAdd,
    QBinary,
    QConcat,
    QConv,
    QCopy,
    QCurve,
    QLookUp,
    QNest,
    QNormalize,
    QReduce,
    QRequantize,
    QRouting,
    QSoftmax,
    QSquash,
    QTable,
    QToFloat,
    op_of,
)
from capsc.ir.ops.copy import positions
from capsc.passes.layout import operands
from capsc.passes.layout.concat import concat
from capsc.passes.layout.conversions import convert
from capsc.passes.layout.nest import nest
from capsc.passes.layout.views import Layout, View


def _copy(layout: Layout, node: ir.Node, op: QCopy) -> bool:
    view = layout.input_view(node)
    index = view.index.ravel()[op.index()]
    if QCopy.gathering(index, op.bits) is None:
        view, index = View.of(layout.stored(activations(node)[0])), op.index()
    layout.views[node.outputs[0]] = View(view.base, index)
    return True


def elementwise(layout: Layout, node: ir.Node, op: IntegerOp) -> bool:
    """f(x[index]) = f(x)[index]"""
    view = layout.input_view(node)
    if view.index.size < np.prod(shape_of(view.base)):
        view = layout.compact(activations(node)[0])
    layout.views[node.outputs[0]] = View(layout.add(node, op, [view.base]), view.index)
    return True


def _conv(layout: Layout, node: ir.Node, op: QConv) -> bool:
    """A permutation within each pixel folds into the weights. So does a Flatten in any order."""
    view = layout.input_view(node)
    order = _order_within(view.index, view.index.shape[-1])
    if op.groups > 1 or order is None or not view.is_permutation:
        return False
    x = layout.builder.reshape(view.base, view.index.shape)
    folded = replace(op, weights=op.weights[..., np.argsort(order)])
    layout.views[node.outputs[0]] = View.of(layout.add(node, folded, [x]))
    return True


def _squash(layout: Layout, node: ir.Node, op: QSoftmax | QSquash) -> bool:
    """Capsules may come in any order, and so may the values of each, if they lie together."""
    view = layout.input_view(node)
    if not _capsules_lie_together(view, op.size):
        _regroup_channels(layout, node, op.size)
        view = layout.input_view(node)
    return _capsules_lie_together(view, op.size) and elementwise(layout, node, op)


def _routing(layout: Layout, node: ir.Node, op: QRouting) -> bool:
    """The order of the input capsules folds into everything that is indexed by capsule."""
    size = op.sizes.input_size
    if not _capsules_lie_together(layout.input_view(node), size):
        _regroup_channels(layout, node, size)
    view = layout.input_view(node)
    capsules = view.index.reshape(-1, size)
    if not _capsules_lie_together(view, size) or (capsules % size != capsules[0] % size).any():
        return False
    folded = op.with_inputs(np.argsort(capsules[:, 0]))
    folded = replace(folded, weights=folded.weights[..., np.argsort(capsules[0])])
    layout.views[node.outputs[0]] = View.of(layout.add(node, folded, [view.base]))
    return True


def _order_within(index: Array, size: int) -> Array | None:
    """The one permutation that `index` applies within every run of `size` values, if it does."""
    within = index.reshape(-1, size) - np.arange(0, index.size, size)[:, None]
    return (
        within[0]
        if (within == within[0]).all() and 0 <= within.min() <= within.max() < size
        else None
    )


def _capsules_lie_together(view: View, size: int) -> bool:
    slots = view.index.reshape(-1, size) // size
    return view.is_permutation and bool((slots == slots[:, :1]).all())


def _regroup_channels(layout: Layout, node: ir.Node, size: int) -> None:
    """Where a capsule is some channels of one pixel, have the convolution write them together."""
    view = layout.input_view(node)
    producer = view.base.producer()
    conv = op_of(producer)
    if producer is None or not isinstance(conv, QConv) or conv.groups > 1:
        return
    if view.base.uses() or not view.is_permutation or len(conv.weights) % size:
        return
    capsules = view.index.reshape(-1, size)
    order = _order_within(capsules[np.argsort(capsules.min(1))], len(conv.weights))
    if order is None:
        return
    moved = positions(shape_of(view.base))[..., np.argsort(order)].ravel()
    changed = {old: moved[v.index] for old, v in layout.views.items() if v.base is view.base}
    if any(QCopy.gathering(index, conv.bits) is None for index in changed.values()):
        return
    set_op(producer, conv.with_outputs(order))
    layout.views |= {old: View(view.base, index) for old, index in changed.items()}


ABSORB: dict[type[IntegerOp], Callable[[Layout, ir.Node, Any], bool]] = {
    QAdd: operands.add,
    QBinary: operands.broadcast,
    QConcat: concat,
    QConv: _conv,
    QCopy: _copy,
    QCurve: elementwise,
    QLookUp: convert,
    QNormalize: convert,
    QNest: nest,
    QReduce: operands.broadcast,
    QRequantize: elementwise,
    QRouting: _routing,
    QSoftmax: _squash,
    QSquash: _squash,
    QTable: elementwise,
    QToFloat: convert,
}
