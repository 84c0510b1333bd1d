"""From any exporter's ONNX to one flat graph of one opset, with static shapes at batch 1."""

import onnx
import onnx_ir as ir

from capsc.frontends.onnx import check, source
from capsc.frontends.onnx.batch import at_batch_one
from capsc.frontends.onnx.pixels import float_inputs
from capsc.frontends.onnx.quantized import annotations_of, dequantize, restore_annotations
from capsc.frontends.onnx.tracer import trace
from capsc.frontends.options import ImportOptions

__all__ = ["canonicalize"]


def canonicalize(proto: onnx.ModelProto, options: ImportOptions) -> ir.Model:
    """Cut, trace and check `proto`, remove its QDQ nodes and reduce its batch. It is not edited."""
    source.check_versions(proto)
    annotations = annotations_of(proto)
    proto = source.cut(proto, options.outputs)
    model = trace(proto, options.sizes)
    float_inputs(model.graph)
    check.check_constants(model.graph)
    check.check_against_source(model, proto, options.sizes)
    restore_annotations(model, annotations)
    model = dequantize(model)
    single = at_batch_one(model)
    restore_annotations(single, annotations_of(model))
    return single
