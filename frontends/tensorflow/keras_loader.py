"""From a Keras file to a live model: the user's classes, our stand-ins and the file's Lambdas."""

import importlib
import inspect
import runpy
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import onnx

from capsc.frontends.options import ImportOptions
from capsc.frontends.tensorflow import dialects, lambdas
from capsc.frontends.tensorflow.dialects import StandIn
from capsc.frontends.tensorflow.environment import (
    as_tf_keras,
    keras_of_version,
    only_keras,
    require_extra,
)
from capsc.frontends.tensorflow.failures import root_cause
from capsc.frontends.tensorflow.keras_file import Json, KerasFile, SavedLayer, objects
from capsc.frontends.tensorflow.stored_code import needs_permission, refuse_code
from capsc.ir.errors import CapscError

_USUAL_IMPORTS = {"math": "math", "np": "numpy", "tf": "tensorflow", "tensorflow": "tensorflow"}


def convert_keras_file(
    path: Path, options: ImportOptions, assumptions: list[str]
) -> onnx.ModelProto:
    """What had to be assumed about the file's layers is added to `assumptions`."""
    try:
        return _convert(path, options, assumptions, keep_batch=False)
    except _NeedsItsBatch:
        pass
    return _convert(path, options, assumptions, keep_batch=True)


class _NeedsItsBatch(Exception):
    """A model that was saved with a fixed batch does not load with a free one. A stateful layer
    needs the size, and so does a layer that has it written into its code."""


def _convert(
    path: Path, options: ImportOptions, assumptions: list[str], keep_batch: bool
) -> onnx.ModelProto:
    with tempfile.TemporaryDirectory(prefix="capsc-") as scratch:
        file = KerasFile(path, Path(scratch))
        require_extra(str(path), "keras" if file.keras_major >= 3 else "tf_keras")
        if not options.allow_code and options.custom_objects is None:
            _refuse_lambdas(path, file.layers)  # now, and not after the wait for TensorFlow
        keras = keras_of_version(file.keras_major)
        from capsc.frontends.tensorflow.keras_model import convert_keras_model

        with only_keras(keras):
            loader = _Loader(path, file, keras, options)
            proto = convert_keras_model(loader.load(keep_batch), options)
    assumptions += dialects.assumptions(loader.assumed)
    return proto


def _refuse_lambdas(path: Path, layers: list[SavedLayer]) -> None:
    for layer in layers:
        if layer.class_name == "Lambda" and isinstance(lambdas.stored_function(layer.config), dict):
            raise needs_permission(str(path), f"the Lambda layer '{layer.name}'")


class _Loader:
    def __init__(
        self, path: Path, file: KerasFile, keras: ModuleType, options: ImportOptions
    ) -> None:
        from capsc.frontends.tensorflow import layers, trainable

        trainable.layers_for(keras)
        self._path, self._file, self._keras, self._layers = path, file, keras, layers
        self._allow_code = options.allow_code
        self._user = _run_custom_objects(options.custom_objects)
        self._objects: Json = dict(keras.utils.get_custom_objects())
        self._objects |= {name: it for name, it in self._user.items() if self._is_custom(name, it)}
        self._replacements: list[tuple[Json, Json]] = []
        self.assumed: list[tuple[SavedLayer, StandIn]] = []

    def load(self, keep_batch: bool) -> Any:
        for layer in self._file.layers if self._file.keras_major >= 3 else ():
            self._resolve_operation(layer)
        unknown = [layer for layer in self._file.layers if not self._is_defined(layer.entry)]
        for layer, stand_in in dialects.stand_ins(unknown):
            self._stand_in(layer, stand_in)
        for entry in objects(self._file.config):
            if entry.get("class_name") == "Lambda":
                self._resolve_lambda(SavedLayer(entry, []))
        for entry, replacement in self._replacements:
            entry.update(replacement)
        for layer in [SavedLayer(self._file.config, []), *unknown]:
            self._require_defined(layer)
        freed = [] if keep_batch else [_free_batch(entry) for entry in objects(self._file.config)]
        for entry in objects(self._file.config):
            _in_float32(entry)
            if self._file.keras_major < 3:
                _name_activation(entry, self._objects)
        if not self._allow_code:
            refuse_code(str(self._path), self._file.config, self._objects)
        saved, is_safe = str(self._file.save()), not self._allow_code
        try:
            with self._keras.utils.custom_object_scope(self._objects):
                return self._keras.models.load_model(
                    saved, self._objects, compile=False, safe_mode=is_safe
                )
        except Exception:
            if any(freed):
                raise _NeedsItsBatch from None
            raise

    def _is_custom(self, name: str, value: Any) -> bool:
        package = str(getattr(value, "__module__", "")).partition(".")[0]
        return callable(value) and not name.startswith("__") and package != self._keras.__name__

    def _is_defined(self, entry: Json) -> bool:
        name, module = entry["class_name"], str(entry.get("module"))
        return (
            (entry.get("registered_name") or name) in self._objects
            or name in ("Functional", "Model", "Sequential")
            or name.endswith(("OpLambda", "OpLayer", "InstanceMethod", "InstanceProperty"))
            or hasattr(self._keras.layers, name)
            or module.partition(".")[0] in ("keras", "tf_keras")
        )

    def _require_defined(self, layer: SavedLayer) -> None:
        if layer.class_name in self._objects:  # saved as package>Name, defined as plain Name
            for key in ("class_name", "registered_name"):
                if layer.entry.get(key):
                    self._objects.setdefault(layer.entry[key], self._objects[layer.class_name])
        if not self._is_defined(layer.entry):
            weights = ", ".join(f"{name or 'weight'} {list(w.shape)}" for name, w in layer.weights)
            raise CapscError(
                f"'{layer.name}' in {self._path} is of a class that capsc does not know: "
                f"{layer.class_name}, with the config {', '.join(layer.config)} "
                f"and {weights or 'no weights'}.",
                f"Define {layer.class_name} in a Python file, and add --custom-objects FILE.py.",
            )

    def _stand_in(self, layer: SavedLayer, stand_in: StandIn) -> None:
        def load_own_variables(instance: Any, store: Any) -> None:
            """An archive may keep the weights under a layer that only the original class held."""
            instance.set_weights([array for _, array in layer.weights])

        ours = getattr(self._layers, stand_in.layer)
        self._replace(layer, ours, stand_in.arguments, load_own_variables=load_own_variables)
        self.assumed.append((SavedLayer(dict(layer.entry), layer.weights), stand_in))

    def _resolve_operation(self, layer: SavedLayer) -> None:
        """Keras 3 writes `x[:, 1:]` or `x * 2` to a .h5 file as a class that it cannot find."""
        if "module" in layer.entry or "trainable" in layer.config:
            return
        for module in ("numpy", "nn", "math", "linalg", "image", "core"):
            members = vars(importlib.import_module(f"keras.src.ops.{module}"))
            operation = members.get(layer.class_name)
            if isinstance(operation, type) and issubclass(operation, self._keras.Operation):
                layer.entry["class_name"] = f"ops>{layer.class_name}"
                self._objects[layer.entry["class_name"]] = operation
                return

    def _resolve_lambda(self, layer: SavedLayer) -> None:
        """The user's function of the layer's name, else the stored one, else a known one."""
        stored = lambdas.stored_function(layer.config)
        function = self._objects.get(layer.name)
        if function is None and isinstance(stored, str):
            function = self._objects.get(stored) or getattr(self._keras.activations, stored, None)
        if function is None and isinstance(stored, dict):
            if not self._allow_code:
                raise needs_permission(str(self._path), f"the Lambda layer '{layer.name}'")
            function = lambdas.revive(stored, self._lambda_globals(), self._decode)
        if function is not None:
            call = _with_arguments(function, self._decode(layer.config.get("arguments") or {}))
            wrapped = all(layer.entry is not other.entry for other in self._file.layers)
            ours = self._layers.WrappedFunction if wrapped else self._layers.Function
            self._replace(layer, ours, {}, function=call)
        elif known := dialects.primary_squash(layer, {it.dialect for _, it in self.assumed}):
            self._stand_in(layer, known)
        elif not _is_library_function(layer.config["function"]):
            raise _missing_function(self._path, layer.name, stored)

    def _lambda_globals(self) -> Json:
        """A file keeps no globals, so offer the usual ones beside the user's."""
        keras = self._keras
        usual: Json = {name: importlib.import_module(it) for name, it in _USUAL_IMPORTS.items()}
        usual |= {"keras": keras, "layers": keras.layers, "ops": getattr(keras, "ops", None)}
        return usual | dict.fromkeys(("K", "backend"), as_tf_keras(keras).backend) | self._user

    def _decode(self, value: Any) -> Any:
        """A Lambda's defaults and arguments, out of JSON."""
        if isinstance(value, list):
            return [self._decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "class_name" not in value:
            return {key: self._decode(item) for key, item in value.items()}
        if "items" in value:
            return tuple(self._decode(value["items"]))
        if not self._allow_code:
            refuse_code(str(self._path), value, self._objects)
        return self._keras.saving.deserialize_keras_object(value, self._objects)

    def _replace(self, layer: SavedLayer, ours: type[Any], arguments: Json, **members: Any) -> None:
        """The new class keeps the old one's name, under which an archive files its weights."""
        key = f"capsc{len(self._replacements)}>{layer.class_name}"
        self._objects[key] = self._layers.bind(ours, self._keras, layer.class_name, **members)
        kept = {k: v for k, v in layer.config.items() if k in ("name", "batch_input_shape")}
        replacement: Json = {"class_name": key, "config": kept | arguments}
        if "module" in layer.entry:
            replacement |= {"module": None, "registered_name": key}
        self._replacements.append((layer.entry, replacement))


def _run_custom_objects(path: Path | None) -> Json:
    """The globals of the user's file, which may import the files beside it."""
    if path is None:
        return {}
    try:
        with mock.patch.object(sys, "path", [str(Path(path).resolve().parent), *sys.path]):
            return runpy.run_path(str(path), run_name="custom_objects")
    except (Exception, SystemExit) as error:
        raise CapscError(
            f"The --custom-objects file {path} cannot be run: {root_cause(error)}",
            "It should only define the model's classes and functions when it is imported.",
        ) from error


def _with_arguments(function: Callable[..., Any], arguments: Json) -> Callable[..., Any]:
    supplied = {"mask": None, "training": False}
    wanted = supplied.keys() & inspect.signature(function).parameters.keys()
    return partial(function, **{key: supplied[key] for key in wanted} | arguments)


def _is_library_function(function: Any) -> bool:
    module = function.get("module") if isinstance(function, dict) else None
    return str(module).partition(".")[0] in ("keras", "tensorflow")


def _missing_function(path: Path, layer: str, stored: Json | str) -> CapscError:
    if isinstance(stored, str):
        return CapscError(
            f"The Lambda layer '{layer}' calls {stored}(), which {path} does not hold.",
            f"Give a Python file that defines {stored} with --custom-objects FILE.py.",
        )
    return CapscError(
        f"The Lambda layer '{layer}' in {path} holds bytecode of another Python version than "
        f"{sys.version_info.major}.{sys.version_info.minor}, which cannot run here.",
        f"Write it as a function named '{layer}' in a file for --custom-objects, or run capsc "
        "with the Python version that saved the model.",
    )


def _free_batch(entry: Json) -> bool:
    """Undo a fixed batch size, which mostly only serves training. Returns whether there was one."""
    for key in ("batch_input_shape", "batch_shape"):
        if isinstance(shape := entry.get(key), list) and len(shape) > 1 and shape[0]:
            shape[0] = None
            return True
    return False


def _in_float32(entry: Json) -> None:
    """Undo mixed precision, which only serves training."""
    if entry.get("name") in ("mixed_float16", "mixed_bfloat16") and len(entry) == 1:
        entry["name"] = "float32"


def _name_activation(entry: Json, defined: Json) -> None:
    """Keras 2 writes a custom activation to a .h5 file in a form that it cannot read back."""
    match entry.get("activation"):
        case {"class_name": "function", "config": str(name)} if name in defined:
            entry["activation"] = name
