"""model.json: what a build folder holds, for scripts and for capsc's own runners."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import onnx_ir as ir

from capsc.backends.api import library_calls
from capsc.backends.emit.program import Endpoint, Program
from capsc.compiler.settings import Settings
from capsc.ir.builder import qparams
from capsc.ir.graph import name_of, shape_of
from capsc.ir.ops import QPushState, op_of
from capsc.ir.ops.integer import row_count
from capsc.ir.plan import Layer, Plan, size_of
from capsc.ir.state import is_state
from capsc.passes.tune.closeness import Closeness

FORMAT_VERSION = 2
"""The newest. A folder gets it only with typed ports or state, which a reader of version 1 would
get wrong."""


def describe(
    program: Program,
    plan: Plan,
    settings: Settings,
    snr_db: Mapping[str, float],
    closeness: Sequence[Closeness] = (),
) -> dict[str, Any]:
    """`snr_db` is by the name of a layer, and `closeness` is for the outputs."""
    measured = {each.name: each for each in closeness}
    calls = library_calls(plan)
    layers = [
        {
            "name": layer.name,
            "op": layer.op.label(*layer.input_shapes),
            "macs": layer.op.macs(*layer.input_shapes),
            "weight_bytes": program.weight_bytes[layer],
            "library_call": calls[layer],
            "kernel": plan.variants[layer].id,
            "estimated_cycles": plan.variants[layer].cycles,
            "snr_db": snr_db.get(layer.name),
            "output": _output(layer, layer.output, plan),
            "outputs": [_output(layer, value, plan) for value in layer.node.outputs],
            "scratch": {"offset": plan.scratch[layer].offset, "size": plan.scratch[layer].size},
        }
        for layer in plan.layers
    ]
    cluster = settings.target.using(settings.cores).cluster
    is_new = settings.input_type or settings.output_type or settings.sliding or plan.state.size
    return {
        "format_version": FORMAT_VERSION if is_new else 1,
        "name": settings.name,
        "build_id": program.build_id,
        "target": settings.target.name,
        "quant": settings.quant,
        "kernels": settings.kernels,
        "cores": cluster.cores if cluster else 1,
        "optimize": settings.optimize,
        "preprocess": settings.preprocess,
        "input_type": settings.input_type,
        "output_type": settings.output_type,
        **settings.schema.to_manifest(),
        "arena_bytes": plan.arena_bytes,
        "arena_lower_bound": plan.lower_bound,
        "state_bytes": plan.state.size,
        "state": [_state(value, plan) for value in plan.state.buffers if is_state(value)],
        "l1_bytes": program.l1_bytes if cluster else None,
        "weight_bytes": sum(program.weight_bytes.values()),
        "macs": sum(layer.op.macs(*layer.input_shapes) for layer in plan.layers),
        "inputs": [_endpoint(end) for end in program.inputs],
        "outputs": [
            _endpoint(end) | {"kind": end.kind} | _errors(measured.get(end.port.name))
            for end in program.outputs
        ],
        "layers": layers,
    }


def encode(manifest: Mapping[str, Any]) -> bytes:
    return (json.dumps(manifest, indent=2) + "\n").encode()


def _errors(closeness: Closeness | None) -> dict[str, Any]:
    keys = ("snr_db", "worst_channel", "worst_db", "varies")
    return {key: getattr(closeness, key) if closeness else None for key in keys}


def _endpoint(end: Endpoint) -> dict[str, Any]:
    return {
        "name": end.port.name,
        "shape": end.port.shape,
        "perm": end.port.perm,
        "type": end.type,
        "scale": end.qparams.scale,
        "zero_point": end.qparams.zero_point,
        "size": end.size,
        "offset": end.offset,
        "tensor": name_of(end.value),
        "macro": end.macro,
        "function": end.function,
    }


def _tensor(value: ir.Value) -> dict[str, Any]:
    params = qparams(value)
    return {
        "tensor": name_of(value),
        "shape": shape_of(value),
        "bits": params.bits,
        "scale": params.scale,
        "zero_point": params.zero_point,
    }


def _state(value: ir.Value, plan: Plan) -> dict[str, Any]:
    buffer = plan.state.buffers[value]
    is_ring = any(isinstance(op_of(node), QPushState) for node in value.consumers())
    return _tensor(value) | {"offset": buffer.offset, "bytes": buffer.size, "ring": is_ring}


def _output(layer: Layer, value: ir.Value, plan: Plan) -> dict[str, Any]:
    if value in plan.state.buffers:
        return _tensor(value) | {"in_state": True}
    buffer = plan.buffer(value)
    rows = row_count(shape_of(value)) if layer.by_rows else 1
    row_bytes = size_of(value) // rows
    return _tensor(value) | {
        "offset": buffer.offset,
        "row_bytes": row_bytes,
        "rows": rows,
        "rows_held": buffer.size // row_bytes,
    }
