"""The bit-exact reference: an integer graph, run by our ops' NumPy kernels."""

from collections.abc import Mapping, Sequence

import onnx_ir as ir

from capsc.ir import reference
from capsc.ir.graph import Array, name_of
from capsc.ir.session import Session
from capsc.runners import custom_ops


class Reference:
    """Gives the named tensors of an integer graph. Arrays have an extra, leading axis of samples.

    The kernels run as custom ops in onnxruntime or, without onnxruntime-extensions, directly.
    """

    def __init__(self, model: ir.Model, outputs: Sequence[str]) -> None:
        self._model, self._outputs = model, list(outputs)
        self._session: Session | None = None
        if custom_ops.is_available():
            self._lowered = custom_ops.LoweredGraph(model.graph, batched=True)
            self._session = Session(self._lowered.proto, outputs, custom_ops.library())

    def __call__(self, feeds: Mapping[str, Array]) -> list[Array]:
        if self._session:
            known = self._session(dict(feeds))
        else:
            results = reference.trace_all(self._model, feeds)
            known = {**feeds, **{name_of(value): x for value, x in results}}
        return [known[name] for name in self._outputs]
