"""Checks on a traced model: its constants are numbers, and it computes what its source does."""

import warnings

import numpy as np
import onnx
import onnx_ir as ir

from capsc.frontends.onnx import source
from capsc.frontends.onnx.inputs import input_type
from capsc.frontends.onnx.quantized import operators
from capsc.ir.errors import CapscError, CapscWarning, NodeError
from capsc.ir.graph import IR_VERSION, Array, Shape, constant_of, dtype_of, name_of, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session

_TOLERANCE = 1e-3  # of the largest output: well above float32 rounding in a deep model
_COARSE_TOLERANCE = 0.05  # for a source that rounds as it goes: float16, or integers
_TAKE_INFINITY = {"Clip", "Greater", "Less", "Max", "Min", "Pad", "Where"}


def check_constants(graph: ir.Graph) -> None:
    for node in graph:
        for value in node.inputs:
            array = constant_of(value)
            if value is None or array is None or array.dtype != np.float32:
                continue
            if np.isnan(array).any() or (
                node.op_type not in _TAKE_INFINITY and np.isinf(array).any()
            ):
                raise NodeError(
                    node,
                    f"its weights '{value.name}' hold NaN or infinity.",
                    "The training probably diverged. Export a checkpoint from before it did.",
                )


def sample(shape: Shape, dtype: np.dtype[np.generic], seed: int = 0) -> Array:
    """Numbers from 0 to 1, which suit pixels, masks and labels alike."""
    uniform = np.random.default_rng(seed).random(shape, np.float32)
    return np.asarray(uniform if dtype.kind == "f" else np.rint(uniform), dtype)


def close(actual: Array, expected: Array, tolerance: float = _TOLERANCE) -> bool:
    """Whether they agree wherever `expected` is finite, relative to its largest magnitude."""
    if actual.shape != expected.shape:
        return False
    finite = np.isfinite(expected)
    a, b = actual[finite].astype(np.float64), expected[finite].astype(np.float64)
    return bool((np.abs(a - b) <= tolerance * np.abs(b).max(initial=1e-6)).all())


def check_against_source(model: ir.Model, proto: onnx.ModelProto) -> None:
    """Refuse `model` if its outputs differ from those of `proto`, which is edited so it loads."""
    feeds = {}
    for seed, value in enumerate(proto.graph.input):
        shape, element = input_type(value)
        feeds[value.name] = sample(shape, element.numpy(), seed)
    pools = [node.outputs[0] for node in model.graph if node.attributes.get_int("ceil_mode")]
    computed = [*pools, *model.graph.outputs]
    ours = {name_of(v): feeds[name_of(v)].astype(dtype_of(v)) for v in model.graph.inputs}
    actual = Session(to_proto(model), [name_of(value) for value in computed])(ours)
    for value in computed:
        if (node := value.producer()) and actual[name_of(value)].shape != shape_of(value):
            raise NodeError(node, "ONNX and onnxruntime disagree about the shape of its result.")

    if any(operators.handles(source.domain_of(node), node.op_type) for node in proto.graph.node):
        return  # onnxruntime's 8-bit products saturate on some processors, so they prove nothing
    proto.ir_version = IR_VERSION
    for node in proto.graph.node:
        node.domain = source.domain_of(node)
    try:
        expected = Session(proto)(feeds)
    except CapscError as error:
        message = f"capsc could not check its reading of the model, because {error.cause}"
        warnings.warn(message, CapscWarning, stacklevel=2)
        return
    kinds = {tensor.data_type for tensor in proto.graph.initializer}
    coarse = not kinds.isdisjoint((ir.DataType.FLOAT16, ir.DataType.INT8, ir.DataType.UINT8))
    for name, result in expected.items():
        if not close(actual[name], result, _COARSE_TOLERANCE if coarse else _TOLERANCE):
            raise CapscError(
                f"Output '{name}' changes when capsc makes the graph static and float32.",
                "Export the model in float32 with a fixed shape and opset 17 or later. If that "
                "does not help, report this as a fault in capsc.",
            )
