"""Recognising routing: find a region, measure it, and keep the op that computes the same."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.capsules import regions
from capsc.frontends.capsules.cost import check_worthwhile
from capsc.frontends.capsules.couplings import COUPLING_OPS, couplers
from capsc.frontends.capsules.layout import VIEWS, behind, operand, size_of
from capsc.frontends.capsules.measure import (
    NotFused,
    Passes,
    Predictions,
    Sums,
    proposals,
    read_predictions,
)
from capsc.frontends.capsules.regions import Block
from capsc.frontends.capsules.splice import Splice, identity_squash
from capsc.frontends.capsules.unfused import record_unfused
from capsc.ir.errors import describe
from capsc.ir.graph import Array, activations, shape_of
from capsc.ir.ops import DynamicRouting
from capsc.ir.ops.capsules import SquashAlong

_STEPS = {"Softmax", "Squash"}


def fuse_routing(graph: ir.Graph) -> None:
    """Requires fused squashes and softmaxes. Records each routing layer that it leaves."""
    left: dict[ir.Value, tuple[ir.Node, str]] = {}
    for node in reversed(list(graph)):
        if node.graph is None or node.op_type != "Squash":
            continue
        tail, block = regions.affine_blocks(operand(node))
        if block is None or not _looks_like_routing(block):
            _fuse_single_pass(node, tail)
        elif block.source not in left:
            try:
                _fuse(node, block.source, block.nodes + [n for b in tail for n in b.nodes])
            except NotFused as reason:
                left[block.source] = node, str(reason)
    last_passes = {p: product for product, p in _self_weighing(graph)}
    for p, product in reversed(last_passes.items()):
        if _fuse_unsquashed(product, p):
            left.pop(p, None)
        else:
            why = "its sums do not end in a squash, s times a function of |s|"
            left.setdefault(p, (product, why))
    record_unfused(graph, {p: entry for p, entry in left.items() if entry[0].graph is not None})


def _looks_like_routing(block: Block) -> bool:
    """A softmax or a squash of the block's source comes back to multiply that source."""
    return bool(_products(block) and block.having(_STEPS) and not block.having({"Conv"}))


def _products(block: Block) -> list[ir.Node]:
    return [node for node in block.having(regions.PRODUCTS) if len(activations(node)) > 1]


def _self_weighing(graph: ir.Graph) -> Iterator[tuple[ir.Node, ir.Value]]:
    """Each product of a tensor and a softmax of its agreement with itself, and that tensor.

    Attention pooling does not count: its logits are no product of the tensor with its own sums.
    Nor does a transformer's attention, unless the values divide evenly among its logits.
    """
    for node in graph:
        if node.op_type not in regions.PRODUCTS or len(factors := activations(node)) != 2:
            continue
        for a, b in (factors, factors[::-1]):
            softmax = behind(a, VIEWS | {"Expand", "Tile"}).producer()
            if softmax is not None and softmax.op_type == "Softmax":
                block = next(regions.blocks(node.outputs[0]), None)
                if block is None or behind(block.source) is not behind(b):
                    continue
                if size_of(b) % size_of(softmax.outputs[0]):
                    continue
                if _looks_like_routing(block) and len(_products(block)) > 1:
                    yield node, block.source


def _fuse_unsquashed(product: ir.Node, p: ir.Value) -> bool:
    """Where the last sums go to more than a squash, end the op at them, with a gain of 1."""
    s = regions.sums_after(product)
    if s is None or (regions.readers(s) == ["Squash"]):
        return False
    tail, block = regions.affine_blocks(s)
    if block is None or block.source is not p:
        return False
    for axis in reversed([axis for axis, size in enumerate(shape_of(s)) if size > 1]):
        with identity_squash(s, axis) as squash, suppress(NotFused):
            _fuse(squash, p, block.nodes + [n for b in tail for n in b.nodes])
            return True
    return False


def _fuse_single_pass(squash: ir.Node, tail: list[Block]) -> None:
    """One pass is affine up to its squash: predictions, then their sum with constant couplings."""
    for count in range(1, len(tail)):
        after = Block(tail[count - 1].source, [n for block in tail[:count] for n in block.nodes])
        if after.having({"Conv"}):
            return
        if after.contracts and tail[count].weighs:
            try:
                return _fuse(squash, after.source, after.nodes)
            except NotFused:
                continue  # just a dense layer and a squash, then, which is no loss


def _fuse(squash: ir.Node, p: ir.Value, nodes: list[ir.Node]) -> None:
    """Replace `squash`, the `nodes` that lead to it from `p`, and those that make `p`."""
    for node in nodes:
        if node.op_type not in regions.POLYNOMIAL | COUPLING_OPS | _STEPS:
            raise NotFused(f"{describe(node)} is no part of a routing that capsc knows")
    _check_private([p, *(value for node in nodes for value in node.outputs)], {*nodes, squash})
    region = Block(p, [*nodes, squash])
    passes = Passes(p, list(couplers(nodes)), region.having({"Squash"}))
    sums, cause = passes.last_sums(), None
    for outputs, along in passes.readings():
        try:
            return _fuse_as(passes, sums, outputs, along)
        except NotFused as reason:
            cause = cause or reason
    raise NotFused(cause)


def _fuse_as(passes: Passes, sums: Sums, outputs: Array, along: SquashAlong) -> None:
    """Try each proposal for one reading of the result: `outputs` [J, D] are positions in it."""
    target = passes.squashes[-1].outputs[0]
    layout = sums.terms[outputs].transpose(2, 0, 1)
    predictions, weights = _predictions(passes.p, layout, len(passes.couplers) + 1)
    for op in proposals(passes, sums, layout, weights):
        splice = Splice(predictions.source, target)
        splice.arrange(predictions.index[None])
        if predictions.bias.any():
            pads = np.array([0, 0, 0, 0, 0, 1], np.int64)  # append a 1 to each input capsule
            splice.standard("Pad", (1, len(layout), weights.shape[-1]), pads, np.ones((), "f"))
        splice.capsule_op(replace(op, squash_along=along) if isinstance(op, DynamicRouting) else op)
        splice.arrange(np.argsort(outputs, axis=None).reshape(shape_of(target)))
        typical = np.sqrt(np.square(op.weights, dtype=float).sum(axis=(2, 3)).mean())
        if splice.commit(unit=1 / typical if typical else 1.0):
            return
    softmax = passes.couplers[-1].couplings.producer() if passes.couplers else None
    if softmax is not None and softmax.op_type == "Softmax":
        count = shape_of(operand(softmax))[softmax.attributes.get_int("axis", -1)]
        if count not in (*layout.shape[:2], layout.shape[1] + 1):
            raise NotFused(
                f"its softmax runs over {count} couplings, not over all its {layout.shape[0]} "
                f"inputs or {layout.shape[1]} outputs, as when each position is routed by itself"
            )
    raise NotFused("what it computes differs from both dynamic and self-attention routing")


def _check_private(values: list[ir.Value], nodes: set[ir.Node]) -> None:
    """A fused op never holds its predictions or couplings, so nothing else may need them."""
    for value in values:
        if value.is_graph_output():
            raise NotFused(f"its inner tensor '{value.name}' is an output (--output can drop it)")
        for user in value.consumers():
            if user not in nodes:
                raise NotFused(f"{describe(user)} also reads its inner tensor '{value.name}'")


def _predictions(p: ir.Value, layout: Array, passes: int) -> tuple[Predictions, Array]:
    """How `p` is computed, and the fused op's weights, which may outnumber a convolution's."""
    for block in regions.input_candidates(p):
        if layout[0].size * size_of(block.source) > limits.TENSOR_ELEMENTS:
            raise NotFused("a matrix for each pair of capsules would be too large")
        if predictions := read_predictions(block.source, p, layout):
            weights = predictions.weights
            if predictions.bias.any():  # the weight of one more input, which is always 1
                weights = np.concatenate([weights, predictions.bias[..., None]], axis=-1)
            weights = weights[:1] if (weights == weights[:1]).all() else weights
            check_worthwhile(predictions, weights, block.weight_count, passes)
            return predictions, weights
    raise NotFused("its predictions are not each a matrix times one input capsule")
