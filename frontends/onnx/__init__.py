"""From any exporter's ONNX to one flat graph of one opset, with static shapes at batch 1."""

from contextlib import suppress

import onnx
import onnx_ir as ir

from capsc.frontends.inputs import require_inputs
from capsc.frontends.onnx import check, recurrent, source
from capsc.frontends.onnx.batch import at_batch_one, first_axis_is_batch
from capsc.frontends.onnx.inputs import fix_inputs
from capsc.frontends.onnx.labels import Labels
from capsc.frontends.onnx.modules import record_modules
from capsc.frontends.onnx.pixels import float_inputs
from capsc.frontends.onnx.quantized import annotations_of, dequantize, restore_annotations
from capsc.frontends.onnx.survey import UntracedError
from capsc.frontends.onnx.tracer import trace
from capsc.frontends.options import ImportOptions
from capsc.ir.errors import CapscError
from capsc.ir.graph import shape_of

__all__ = ["canonicalize"]


def canonicalize(proto: onnx.ModelProto, options: ImportOptions) -> ir.Model:
    """Cut, trace and check `proto`, remove its QDQ nodes and reduce its batch. It is not edited."""
    source.check_versions(proto)
    require_inputs(options, (value.name for value in proto.graph.input))
    labels = Labels(proto)
    try:
        model = _at_batch(1, labels.proto, options)
    except UntracedError:
        if (retraced := _by_way_of_two(labels.proto, options)) is None:
            raise
        model = retraced
    labels.record(model)
    record_modules(model, proto)
    return model


def _by_way_of_two(proto: onnx.ModelProto, options: ImportOptions) -> ir.Model | None:
    """A Squeeze with no axes also removes a batch of 1. So trace a free batch as 2."""
    if any(node.op_type == "Squeeze" for node in proto.graph.node):
        with suppress(CapscError):
            model = _at_batch(2, proto, options)
            return model if shape_of(model.graph.inputs[0])[:1] == (1,) else None
    return None


def _at_batch(batch: int, proto: onnx.ModelProto, options: ImportOptions) -> ir.Model:
    """The canonical model, traced with `batch` as the size of a batch that is free."""
    annotations = annotations_of(proto)
    proto = source.cut(proto, options.outputs)
    source.wrap_permutations(proto.graph)
    is_batch = first_axis_is_batch(proto.graph)
    fix_inputs(proto.graph, options, batch)
    recurrent.put_time_first(proto.graph)
    model = trace(proto)
    float_inputs(model.graph)
    check.check_constants(model.graph)
    check.check_against_source(model, proto)
    restore_annotations(model, annotations)
    model = dequantize(model)
    single = at_batch_one(model, is_batch)
    restore_annotations(single, annotations_of(model))
    return single
