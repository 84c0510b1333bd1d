"""Running a float graph in onnxruntime."""

from collections.abc import Sequence

import numpy as np
import onnx
import onnxruntime

from capsc.ir.errors import CapscError
from capsc.ir.graph import Array

_ERROR, _FATAL = 3, 4  # onnxruntime's log severities

# Some kernels warn through the process's logger, as Resize does of Keras 2's UpSampling2D.
onnxruntime.set_default_logger_severity(_ERROR)


class Session:
    """Runs a model exactly as written, on one thread, so that results repeat."""

    def __init__(
        self, proto: onnx.ModelProto, outputs: Sequence[str] = (), custom_ops: str | None = None
    ) -> None:
        """`outputs` may name any tensors; they are added to the outputs of `proto`."""
        declared = [output.name for output in proto.graph.output]
        self.outputs = list(dict.fromkeys(outputs or declared))
        proto.graph.output.extend(
            onnx.ValueInfoProto(name=name) for name in self.outputs if name not in declared
        )
        options = onnxruntime.SessionOptions()
        options.log_severity_level = _FATAL
        options.intra_op_num_threads = 1
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        if custom_ops:
            options.register_custom_ops_library(custom_ops)
        try:
            self._session = onnxruntime.InferenceSession(
                proto.SerializeToString(), options, providers=["CPUExecutionProvider"]
            )
        except Exception as error:  # its exceptions share no base class
            raise _refusal("load", error) from error

    def __call__(self, feeds: dict[str, Array]) -> dict[str, Array]:
        feeds = {name: np.asarray(x) for name, x in feeds.items()}  # it takes no NumPy scalar
        try:
            return dict(zip(self.outputs, self._session.run(self.outputs, feeds), strict=True))
        except Exception as error:
            raise _refusal("run", error) from error


def _refusal(verb: str, error: Exception) -> CapscError:
    return CapscError(
        f"onnxruntime cannot {verb} the model: {str(error).split(' : ', 3)[-1].strip()}",
        "Check that the model runs in onnxruntime, and export it again if it does not.",
    )
