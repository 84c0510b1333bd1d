"""Ranges that suit a tensor's readers better than those that were calibrated."""

import numpy as np
import onnx_ir as ir

from capsc.ir.editing import sole_consumer
from capsc.ir.graph import activations, name_of
from capsc.ir.movement import REORDERINGS
from capsc.ir.ops import Recurrence
from capsc.ir.quantization import Range, Ranges, find_qparams
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.recurrent_formats import formats_of

_FLAT = 1 / 1024
"""A change by less than this share of a function's range counts as flat: ¼ of an 8-bit step."""


def fit_ranges_to_readers(
    graph: ir.Graph, ranges: Ranges, chains: Chains, wide: set[ir.Value]
) -> Ranges:
    ranges = dict(ranges)
    for root in dict.fromkeys(chains.roots.values()):
        private = all(reader in chains.roots for reader in root.consumers())
        free = not (
            root in wide or root.is_graph_output() or root.is_graph_input() or find_qparams(root)
        )
        if private and free and name_of(root) in ranges:
            ranges[name_of(root)] = _without_flat_ends(chains, root, ranges[name_of(root)])
    for node in graph:
        if node.op_type == Recurrence.OP_TYPE:
            ranges[name_of(activations(node)[0])] = formats_of(node, ranges).projection_range
    for node in reversed(graph):
        if node.op_type == "Concat" and name_of(node.outputs[0]) in ranges:
            for value in activations(node):
                _share(ranges, value, ranges[name_of(node.outputs[0])])
    return ranges


def _without_flat_ends(chains: Chains, root: ir.Value, seen: Range) -> Range:
    """`seen`, less the ends where every function of `root` is flat, like a sigmoid's tails."""
    x = np.linspace(*seen, 1024)
    first, last = len(x) - 1, 0
    for node in (node for node, its_root in chains.roots.items() if its_root is root):
        if chains.is_end(node):
            y = chains.function(node)(x).astype(np.float64)
            if not np.isfinite(y).all() or not np.ptp(y):
                return seen
            first = min(first, int(np.argmax(np.abs(y - y[0]) > _FLAT * np.ptp(y))) - 1)
            last = max(last, len(x) - int(np.argmax(np.abs(y[::-1] - y[-1]) > _FLAT * np.ptp(y))))
    margin = (last - first) // 32 + 1
    return float(x[max(first - margin, 0)]), float(x[min(last + margin, len(x) - 1)])


def _share(ranges: Ranges, value: ir.Value, limits: Range) -> None:
    """A tensor that is only concatenated takes the whole's range, and needs no requantizing."""
    while sole_consumer(value):
        ranges[name_of(value)] = limits
        producer = value.producer()
        if producer is None or producer.op_type not in (*REORDERINGS, "MaxPool"):
            return
        value = activations(producer)[0]
