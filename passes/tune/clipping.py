"""Ranges chosen by error: clipping a few extreme values buys finer steps for all the others."""

from collections.abc import Mapping

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import clamp_of
from capsc.ir.graph import Array, activations, dtype_of, name_of
from capsc.ir.movement import MOVES
from capsc.ir.quantization import Range, Ranges, Scheme, find_qparams
from capsc.passes.quantize.chains import Chains
from capsc.passes.quantize.qparams import NARROW_BITS, choose_qparams
from capsc.passes.quantize.rules import rule_for
from capsc.passes.quantize.widths import wide_tensors
from capsc.passes.tune.layers import Weighted

BINS = 512
"""Two for each 8-bit step."""
_CLIPPING_WEIGHT = 4
"""Clipping errors all point one way and hit the strongest features, so they count for more."""


def clippable(model: ir.Model, layers: list[Weighted]) -> list[str]:
    """The 8-bit tensors with a layer of weights on every path from them to an output.

    In an output, clipping would tie the best classes. An input is often 8-bit data already.
    """
    weighted, exposed = {layer.node for layer in layers}, set(model.graph.outputs)
    for node in reversed(model.graph):
        if node not in weighted and not exposed.isdisjoint(node.outputs):
            exposed.update(activations(node))
    chains = Chains(model.graph)
    spared = exposed | wide_tensors(model.graph, {n: rule_for(n, chains) for n in model.graph})
    return [
        name_of(value)
        for node in model.graph
        for value in node.outputs
        if value not in spared and node.op_type not in MOVES and not find_qparams(value)
        if dtype_of(value) == np.float32 and not all(map(clamp_of, value.consumers()))
    ]


def histogram(x: Array, limits: Range) -> Array:
    """Zeros are left out: every scale and zero point holds them exactly."""
    low, high = limits
    bins = ((x[x != 0] - low) * (BINS / max(high - low, 1e-30))).astype(np.intp)
    return np.bincount(np.clip(bins, 0, BINS - 1), minlength=BINS)


def clipped(ranges: Ranges, histograms: Mapping[str, Array], scheme: Scheme) -> Ranges:
    """`ranges`, each narrowed to where its histogram has the least square error."""
    return ranges | {name: _best(ranges[name], each, scheme) for name, each in histograms.items()}


def _best(limits: Range, counts: Array, scheme: Scheme) -> Range:
    low, high = limits
    centres = low + (np.arange(BINS) + 0.5) * (high - low) / BINS

    def error(candidate: Range) -> float:
        params = choose_qparams(candidate, NARROW_BITS, scheme)
        # Rounding to a step of s adds a mean square error of s² / 12.
        beyond = np.square(centres - np.clip(centres, *params.range))
        return float(counts @ (params.scale**2 / 12 + _CLIPPING_WEIGHT * beyond))

    shares = np.linspace(1, 0.2, 33).tolist()
    _, top = min(((low, high * share) for share in shares), key=error)
    return min(((low * share, top) for share in shares), key=error)
