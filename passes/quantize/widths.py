"""Which tensors get 16 bits: those that a reader wants so. Other readers get an 8-bit copy.

Sums, products of matrices, softmax and squash always want them, since they magnify what rounding
loses. Element-wise arithmetic wants them too, except on feature maps: whatever is on its way to a
convolution or a pool, and any large image, where twice the RAM would buy little.

Convolutions, dense layers and pools read 16 bits only where a tensor is widened: by a `Precision`,
because the source model has it so, or because it is a state that recurs.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import activations, dtype_of, shape_of, tensors
from capsc.ir.quantization import find_qparams
from capsc.ir.state import port_inputs
from capsc.passes.quantize.precision import Precision
from capsc.passes.quantize.qparams import WIDE_BITS
from capsc.passes.quantize.quantizer import Rule, Widths
from capsc.passes.quantize.source import has_wide_weights
from capsc.passes.quantize.state import wide_carriers
from capsc.passes.quantize.tuning import Tuning

_LARGE_IMAGE = 4096
"""In values. A chosen limit: up to here, a second byte for each costs at most 4 KB of RAM."""
_MAXIMA = ("GlobalMaxPool", "MaxPool", "ReduceMax")


def choose_widths(
    graph: ir.Graph, rules: Mapping[ir.Node, Rule], precision: Precision, tuning: Tuning
) -> Widths:
    """A layer with 4-bit weights reads 8 bits, whatever `precision` says."""
    narrow = {node for node, layer in tuning.items() if layer.choice.bits == 4}
    widened = {value for value in tensors(graph) if _fixed_bits(value) == WIDE_BITS}
    widened |= precision.tensors & widenable(graph, rules, narrow)
    readers = _spread(graph, rules, widened, narrow)
    if carriers := wide_carriers(graph, wide_tensors(graph, rules) | widened):
        widened |= carriers
        readers = _spread(graph, rules, widened, narrow)
    weights = {*precision.weights, *filter(has_wide_weights, readers)} - narrow
    return Widths(wide_tensors(graph, rules) | widened, widened, readers, weights)


def _spread(
    graph: ir.Graph, rules: Mapping[ir.Node, Rule], widened: set[ir.Value], narrow: set[ir.Node]
) -> set[ir.Node]:
    """Add to `widened` the results that keep its width. Returns the nodes that read any of it."""
    readers = set()
    for node in graph:
        if node not in narrow and not widened.isdisjoint(activations(node)):
            readers.add(node)
            if _keeps_width(node, rules[node]):
                widened.update(value for value in node.outputs if not find_qparams(value))
    return readers


def widenable(
    graph: ir.Graph, rules: Mapping[ir.Node, Rule], narrow: Collection[ir.Node] = ()
) -> set[ir.Value]:
    """The results whose width is free, and of which some layer would use all 16 bits."""
    useful: set[ir.Value] = set()

    def gains(reader: ir.Node) -> bool:
        if _keeps_width(reader, rules[reader]):
            return not useful.isdisjoint(reader.outputs)
        return rules[reader].reads != "int8" and reader not in narrow

    for value in (value for node in reversed(graph) for value in node.outputs):
        is_free = dtype_of(value) == np.float32 and not find_qparams(value)
        if is_free and any(map(gains, value.consumers())):
            useful.add(value)
    return useful


def _keeps_width(node: ir.Node, rule: Rule) -> bool:
    return rule.reads == "as output" or (rule.reads == "either" and node.op_type in _MAXIMA)


def _fixed_bits(value: ir.Value) -> int | None:
    return params.bits if (params := find_qparams(value)) else None


def wide_tensors(graph: ir.Graph, rules: Mapping[ir.Node, Rule]) -> set[ir.Value]:
    """Those that have 16 bits in every build."""
    wide: set[ir.Value] = set()
    features: set[ir.Value] = set()

    def takes_features(reader: ir.Node) -> bool:
        reads = rules[reader].reads
        if reads in ("int8", "either"):
            return reader.op_type != "Gemm" and not reader.domain
        return reads != "int16" and not features.isdisjoint(reader.outputs)

    def wants_wide(reader: ir.Node) -> bool:
        reads = rules[reader].reads
        if reads in ("int8", "int16", "either"):
            return reads == "int16"
        if reads == "precise" and not takes_features(reader) and not _is_large(reader.outputs[0]):
            return True
        return not wide.isdisjoint(reader.outputs)

    for value in reversed(list(tensors(graph))):
        if any(map(takes_features, value.consumers())):
            features.add(value)
        if not find_qparams(value) and any(map(wants_wide, value.consumers())):
            wide.add(value)
    return wide - set(port_inputs(graph))


def _is_large(value: ir.Value) -> bool:
    return len(shape_of(value)) == 4 and math.prod(shape_of(value)) > _LARGE_IMAGE
