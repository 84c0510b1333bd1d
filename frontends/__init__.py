"""Model and data files in, canonical float ONNX out."""

from pathlib import Path
from typing import Any

import onnx_ir as ir
from onnx import ModelProto

from capsc.frontends import files, limits, state, tensorflow, tflite
from capsc.frontends.capsules import recognize, refuse_label_inputs
from capsc.frontends.loops import reroll
from capsc.frontends.onnx import canonicalize
from capsc.frontends.onnx.survey import UntracedError
from capsc.frontends.options import ImportOptions
from capsc.ir.errors import UsageError

__all__ = ["ImportOptions", "UntracedError", "load_model"]

_DEFAULTS = ImportOptions()


def load_model(source: Any, options: ImportOptions = _DEFAULTS) -> ir.Model:
    """Read a path, an `onnx.ModelProto` or a `keras.Model` as canonical float ONNX.

    The result has one opset, batch 1, and a static shape, a type and a unique name on every
    value. Constants are initializers. There is no control flow, shape arithmetic or dead node.
    Inputs and outputs keep their names and order, but unused inputs are dropped. Squashes,
    lengths and routing are `ai.capsc` ops, with Reshape and Transpose nodes round them.
    A cell that repeats is a `FloatLoop`. State is as `ir/state.py` describes it.
    """
    proto, tracing, pairs = state.expose_state(_to_onnx(source, options), options)
    model = canonicalize(proto, tracing)
    state.mark_states(model.graph, pairs)
    state.suggest_states(model.graph)
    recognize(model.graph)
    limits.check_activations(model.graph)
    reroll(model)
    if not options.outputs:
        refuse_label_inputs(model.graph)
    return model


def _to_onnx(source: Any, options: ImportOptions) -> ModelProto:
    if isinstance(source, ModelProto):
        files.check_in_memory(source)
        return source
    if tflite.handles(source):
        return tflite.to_onnx(Path(source), options)
    if tensorflow.handles(source):
        return tensorflow.to_onnx(source, options)
    if isinstance(source, str | Path):
        return files.read_onnx(Path(source))
    raise UsageError(
        f"A {type(source).__name__} is not a model that capsc can read.",
        "Pass a path, an onnx.ModelProto or a keras.Model. For PyTorch, use torch.onnx.export.",
    )
