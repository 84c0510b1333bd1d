"""Which tensors get 16 bits: those that a reader wants so. Other readers get an 8-bit copy.

Sums, products of matrices, softmax and squash always want them, since they magnify what rounding
loses. Element-wise arithmetic wants them too, except on feature maps: whatever is on its way to a
convolution or a pool, and any large image, where twice the RAM would buy little.
"""

import math
from collections.abc import Mapping

import onnx_ir as ir

from capsc.ir.graph import shape_of, tensors
from capsc.ir.quantization import find_qparams
from capsc.passes.quantize.quantizer import Rule

_LARGE_IMAGE = 4096
"""In values. A chosen limit: up to here, a second byte for each costs at most 4 KB of RAM."""


def wide_tensors(graph: ir.Graph, rules: Mapping[ir.Node, Rule]) -> set[ir.Value]:
    wide: set[ir.Value] = set()
    features: set[ir.Value] = set()

    def takes_features(reader: ir.Node) -> bool:
        reads = rules[reader].reads
        if reads == "int8":
            return reader.op_type != "Gemm" and not reader.domain
        return reads != "int16" and not features.isdisjoint(reader.outputs)

    def wants_wide(reader: ir.Node) -> bool:
        reads = rules[reader].reads
        if reads in ("int8", "int16"):
            return reads == "int16"
        if reads == "precise" and not takes_features(reader) and not _is_large(reader.outputs[0]):
            return True
        return not wide.isdisjoint(reader.outputs)

    for value in reversed(list(tensors(graph))):
        if any(map(takes_features, value.consumers())):
            features.add(value)
        if not find_qparams(value) and any(map(wants_wide, value.consumers())):
            wide.add(value)
    return wide - set(graph.inputs)


def _is_large(value: ir.Value) -> bool:
    return len(shape_of(value)) == 4 and math.prod(shape_of(value)) > _LARGE_IMAGE
