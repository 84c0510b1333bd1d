"""Carrying quantization parameters and weight scales, by tensor name, to a rebuilt graph."""

import math

import onnx
import onnx_ir as ir

from capsc.frontends.onnx.quantized.codes import is_valid_scale
from capsc.ir.errors import CapscError
from capsc.ir.graph import name_of, tensors
from capsc.ir.quantization import QPARAMS_KEY, SCALES_KEY, find_qparams, weight_scales_of

Annotations = dict[str, dict[str, str]]

_ZERO_POINTS = {8: range(-128, 128), 16: range(1)}


def annotations_of(source: onnx.ModelProto | ir.Model) -> Annotations:
    if isinstance(source, ir.Model):
        return {name_of(value): dict(value.metadata_props) for value in _values(source)}
    graph = source.graph
    return {
        value.name: {entry.key: entry.value for entry in value.metadata_props}
        for value in (*graph.value_info, *graph.input, *graph.output)
    }


def restore_annotations(model: ir.Model, annotations: Annotations) -> None:
    for value in _values(model):
        found = annotations.get(name_of(value), {})
        value.metadata_props.update({k: found[k] for k in (QPARAMS_KEY, SCALES_KEY) if k in found})
        if not _is_sound(value):
            raise CapscError(
                f"The quantization that is stored with tensor '{value.name}' is damaged.",
                "Convert the model again from its source.",
            )


def _values(model: ir.Model) -> list[ir.Value]:
    return [*tensors(model.graph), *model.graph.initializers.values()]


def _is_sound(value: ir.Value) -> bool:
    try:
        qparams, scales = find_qparams(value), weight_scales_of(value)
        if scales is not None and (scales.ndim != 1 or not all(0 < s < math.inf for s in scales)):
            return False
        return qparams is None or (
            is_valid_scale(qparams.scale)
            and (type(qparams.zero_point), type(qparams.bits)) == (int, int)
            and qparams.zero_point in _ZERO_POINTS.get(qparams.bits, ())
        )
    except (ValueError, TypeError, OverflowError):
        return False
