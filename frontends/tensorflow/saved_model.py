"""SavedModel folders, which hold a traced graph and so need no Python classes."""

import json
import re
from pathlib import Path
from typing import Any

import onnx
import tensorflow as tf
from google.protobuf.message import DecodeError
from tensorflow.core.protobuf import saved_model_pb2

from capsc.frontends import limits
from capsc.frontends.inputs import require_inputs
from capsc.frontends.onnx.batch import declare_batch
from capsc.frontends.options import ImportOptions
from capsc.frontends.tensorflow import export, formats
from capsc.frontends.tensorflow.stored_code import is_risky_op, needs_permission
from capsc.ir.errors import CapscError

_CHECKPOINT_OPS = ("RestoreV2", "SaveV2", "ShardedFilename")
"""Every SavedModel has these, to save and restore its own variables."""


def convert_saved_model(path: Path, options: ImportOptions) -> onnx.ModelProto:
    folder = path if path.is_dir() else path.parent
    _check_graph(folder, options.allow_code)
    loaded = tf.saved_model.load(str(folder))
    signature = _signature(folder, loaded.signatures)
    keras_model = _keras_config(folder)
    declared = signature.structured_input_signature[1]
    keys = _in_order(declared, keras_model.get("input_layers"))
    names = _in_order(signature.structured_outputs, keras_model.get("output_layers"))
    require_inputs(options, keys)

    def specs(batch: int) -> list[Any]:
        return [_input_spec(key, declared[key], options, batch) for key in keys]

    def inference(*inputs: Any) -> list[Any]:
        result = signature(**dict(zip(keys, inputs, strict=True)))
        return [result[name] for name in names]

    frozen = export.freeze(export.trace(inference, specs, None))
    outputs = dict(zip(names, frozen.outputs, strict=True))
    layers = [layer["config"]["name"] for layer in keras_model.get("layers", [])]
    for name in options.outputs:
        if name in layers and name not in outputs:
            outputs[name] = _end_of_layer(frozen.graph, name)
    if options.outputs and all(name in outputs for name in options.outputs):
        outputs = {name: outputs[name] for name in options.outputs}
    proto = export.convert_graph(frozen.graph, dict(zip(keys, frozen.inputs, strict=True)), outputs)
    if keras_model or not any(spec.shape.is_fully_defined() for spec in declared.values()):
        declare_batch(proto.graph)
    export.require_outputs(proto, options.outputs, layers or names)
    return proto


def _check_graph(folder: Path, allow_code: bool) -> None:
    file = folder / formats.SAVED_MODEL
    limits.check(file.stat().st_size, limits.MODEL_BYTES, f"Bytes in {file}")
    try:
        graphs = saved_model_pb2.SavedModel.FromString(file.read_bytes()).meta_graphs
    except DecodeError:
        graphs = []
    if not graphs:
        raise formats.damaged(file, "a SavedModel")
    for graph in () if allow_code else (meta.graph_def for meta in graphs):
        for nodes in (graph.node, *(function.node_def for function in graph.library.function)):
            for node in nodes:
                if is_risky_op(node.op) and node.op not in _CHECKPOINT_OPS:
                    raise needs_permission(str(folder), f"the op {node.op} ('{node.name}')")


def _signature(folder: Path, signatures: Any) -> Any:
    names = [name for name in signatures if not name.startswith("_")]
    if "serving_default" in names or len(names) == 1:
        return signatures["serving_default" if "serving_default" in names else names[0]]
    raise CapscError(
        f"{folder} has no default signature (it has {', '.join(names) or 'none'}).",
        "Save it with model.export(), or give tf.saved_model.save() one signature.",
    )


def _input_spec(key: str, declared: Any, options: ImportOptions, batch: int) -> Any:
    """A batch size that was fixed when the graph was traced cannot be changed now."""
    spec = tf.TensorSpec(declared.shape, declared.dtype, key)
    if spec.shape.is_fully_defined():
        return spec
    return export.static_spec(spec, options, spec.shape[0] or batch)


def _keras_config(folder: Path) -> dict[str, Any]:
    """The config that Keras 2 leaves beside the graph. It is read only for its layers' names."""
    file = folder / "keras_metadata.pb"
    if not file.is_file():
        return {}
    from tf_keras.protobuf import saved_metadata_pb2

    nodes = saved_metadata_pb2.SavedMetadata.FromString(file.read_bytes()).nodes
    config: dict[str, Any] = json.loads(nodes[0].metadata).get("config", {}) if nodes else {}
    return config


def _in_order(names: Any, keras_ends: Any) -> list[str]:
    """A signature sorts its names, so restore the order that the Keras model had."""
    order = [end for end in tf.nest.flatten(keras_ends) if end in names]
    numbered = sorted(names, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name))
    return list(dict.fromkeys(order + numbered))


def _end_of_layer(graph: Any, layer: str) -> str:
    """Keras 2 puts a layer's ops in a scope of its name. Its result is what leaves that scope."""
    inside = {n.name for n in graph.node if f"/{layer}/" in n.name and n.op != "Const"}
    leaving = {
        name if ":" in name else f"{name}:0"
        for node in graph.node
        if node.name not in inside
        for name in node.input
        if name.partition(":")[0] in inside
    }
    if len(leaving) != 1:
        raise CapscError(
            f"The SavedModel has no single tensor that is the result of layer '{layer}'.",
            "Name another layer, or save the model as .keras or .h5.",
        )
    return leaving.pop()
