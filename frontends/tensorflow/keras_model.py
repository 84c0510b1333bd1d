"""A live model of either Keras, traced at batch 1 and cut at the layers that the user names."""

import importlib
import json
import re
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import onnx
import tensorflow as tf

from capsc.frontends.inputs import require_inputs
from capsc.frontends.onnx.batch import declare_batch
from capsc.frontends.onnx.state import set_state
from capsc.frontends.options import ImportOptions
from capsc.frontends.tensorflow import export
from capsc.frontends.tensorflow.environment import require_tensorflow_backend
from capsc.frontends.tensorflow.formats import keras_package
from capsc.frontends.tensorflow.recurrent_calls import RecurrentCalls, replaced_call
from capsc.ir.errors import CapscError
from capsc.ir.layer_names import LAYERS_KEY


def convert_keras_model(model: Any, options: ImportOptions) -> onnx.ModelProto:
    keras = importlib.import_module(str(keras_package(model)))
    require_tensorflow_backend(keras)
    structure = _input_specs(model)
    declared = tf.nest.flatten(structure)
    require_inputs(options, (spec.name for spec in declared))
    layers, recurrent = _layers_by_name(model), RecurrentCalls(model, keras)
    wanted = {name: layers[name] for name in options.outputs if name in layers}
    state = {spec.name: f"{spec.name}.next" for spec in recurrent.state_specs(1)}
    output_names: list[str] = []

    def specs(batch: int) -> list[Any]:
        own = [export.static_spec(spec, options, batch) for spec in declared]
        return own + (recurrent.state_specs(own[0].shape[0]) if state else [])

    def inference(*inputs: Any) -> list[Any]:
        own, states = inputs[: len(declared)], inputs[len(declared) :]
        with ExitStack() as stack:
            latest = stack.enter_context(recurrent.installed(states))
            calls = {name: stack.enter_context(_tapped(it)) for name, it in wanted.items()}
            result = model(tf.nest.pack_sequence_as(structure, own), training=False)
        outputs = _named_outputs(model, result)
        outputs |= {name: _only_result(name, results) for name, results in calls.items()}
        if options.outputs and all(name in outputs for name in options.outputs):
            outputs = {name: outputs[name] for name in options.outputs}
        outputs |= {state[name]: value for name, value in latest.items()}
        output_names[:] = outputs
        return list(outputs.values())

    frozen = export.freeze(export.trace(inference, specs, next(iter(declared[0].shape), None)))
    proto = export.convert_graph(
        frozen.graph,
        dict(zip([*(spec.name for spec in declared), *state], frozen.inputs, strict=True)),
        dict(zip(output_names, frozen.outputs, strict=True)),
        recurrent.markers,
    )
    set_state(proto, state)
    declare_batch(proto.graph)
    proto.metadata_props.add(key=LAYERS_KEY, value=json.dumps(_scopes(proto, model.name, layers)))
    export.require_outputs(proto, options.outputs, layers)
    return proto


def _scopes(proto: onnx.ModelProto, model: str, layers: Container[str]) -> dict[str, str]:
    """For the scope of each node, the innermost layer that it names."""
    found = {}
    for node in proto.graph.node:
        scope = node.name.rpartition("/")[0]
        outermost, *parts = scope.split("/")
        if outermost != model:  # Keras 3 may open each scope twice, and TensorFlow numbers it
            parts = [re.sub(r"_\d+$", "", part) for part in parts]
        if named := [part for part in parts if part in layers]:
            found[scope] = named[-1]
    return found


def _input_specs(model: Any) -> Any:
    """TensorSpecs, nested as the model takes them and named after its Input layers."""
    if inputs := getattr(model, "inputs", None):
        nested = getattr(model, "input", None)
        return tf.nest.map_structure(
            lambda x: tf.TensorSpec(x.shape, x.dtype, _layer_of(x).name),
            inputs[0] if nested is None else nested,
        )
    if hasattr(model, "save_spec") and (spec := model.save_spec()):
        return spec[0][0]
    shapes = model.get_build_config() or {}
    if shape := shapes.get("input_shape"):
        if isinstance(shape[0], list | tuple):
            return [tf.TensorSpec(it, name=f"input_{n}") for n, it in enumerate(shape, 1)]
        return tf.TensorSpec(shape, name="input")
    raise CapscError(
        f"The model '{model.name}' does not know the shape of its input.",
        "Call it once on a batch of data, or on a keras.Input.",
    )


def _named_outputs(model: Any, result: Any) -> dict[str, Any]:
    """Name the outputs by their keys, else by the layers that make them, else by number."""
    tensors = tf.nest.flatten(result)
    if isinstance(result, Mapping) and len(result) == len(tensors):
        return {str(key): tensor for key, tensor in result.items()}
    symbols = getattr(model, "outputs", None) or []
    names = [_layer_of(x).name for x in symbols] or ["output"] * len(tensors)
    return {
        name if names.count(name) == 1 else f"{name}_{names[:n].count(name) + 1}": tensor
        for n, (name, tensor) in enumerate(zip(names, tensors, strict=True))
    }


def _layer_of(symbol: Any) -> Any:
    return symbol._keras_history[0]


def _layers_by_name(model: Any) -> dict[str, Any]:
    """The layers by name, those of nested models too. In a clash, the outermost wins."""
    layers: dict[str, Any] = {}
    for layer in model.layers:
        if keras_package(layer):
            layers |= _layers_by_name(layer)
    return layers | {it.name: it for it in model.layers if type(it).__name__ != "InputLayer"}


@contextmanager
def _tapped(layer: Any) -> Iterator[list[Any]]:
    """Collect what the layer returns. This works however the model is put together."""
    results: list[Any] = []

    def tap(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        results.append(call(*args, **kwargs))
        return results[-1]

    with replaced_call(layer, tap):
        yield results


def _only_result(name: str, results: list[Any]) -> Any:
    tensors = tf.nest.flatten(results)
    if len(tensors) != 1:
        raise CapscError(
            f"--output '{name}' names a layer that gives {len(tensors)} tensors in one run of the "
            "model, not 1.",
            "Name a layer that is called once and has one output.",
        )
    return tensors[0]
