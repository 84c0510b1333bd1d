"""Opening the ONNX files of a build folder in onnxruntime."""

import os
from pathlib import Path

import onnx
import onnx_ir as ir
import onnxruntime
from google.protobuf.message import DecodeError

from capsc.ir.errors import CapscError
from capsc.ir.graph import DOMAIN, DOMAIN_VERSION
from capsc.ir.ops import IntegerOp, op_of
from capsc.runners import custom_ops

_WHICH_FILE = "Give a file from the onnx/ folder of a build, or compile the model again."


def onnxruntime_session(path: str | os.PathLike[str]) -> onnxruntime.InferenceSession:
    """Open float.onnx, quantized.onnx or integer.onnx of a build folder.

    The inputs and outputs have the file's own names, types and shapes. Integer ops run as Python
    custom ops, which are capsc's NumPy reference kernels and need onnxruntime-extensions.
    """
    proto, lowered = _read(Path(path)), None
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    graph = ir.serde.deserialize_graph(proto.graph)
    if any(isinstance(op_of(node), IntegerOp) for node in graph):
        lowered = custom_ops.LoweredGraph(graph, batched=False)
        lowered.proto.metadata_props.extend(proto.metadata_props)
        proto = lowered.proto
        options.register_custom_ops_library(custom_ops.library())
    try:
        session = onnxruntime.InferenceSession(
            proto.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
    except Exception as error:  # its exceptions share no base class
        raise CapscError(f"onnxruntime cannot load {path}: {error}", _WHICH_FILE) from error
    session.capsc_kernels = lowered  # they must live as long as the session
    return session


def _read(path: Path) -> onnx.ModelProto:
    try:
        proto: onnx.ModelProto = onnx.ModelProto.FromString(path.read_bytes())
    except OSError as error:
        raise CapscError(f"{path} cannot be read: {error.strerror}.", _WHICH_FILE) from None
    except DecodeError:
        proto = onnx.ModelProto()
    if not (proto.graph.output and proto.opset_import):
        raise CapscError(f"{path} is damaged, or is not an ONNX model.", _WHICH_FILE)
    for opset in proto.opset_import:
        if opset.domain == DOMAIN and opset.version > DOMAIN_VERSION:
            raise CapscError(
                f"{path} has version {opset.version} of the {DOMAIN} ops, "
                f"and this capsc reads up to version {DOMAIN_VERSION}.",
                "Upgrade capsc, or compile the model again.",
            )
    return proto
