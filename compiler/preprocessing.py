"""`--preprocess`, as an expression for the ports' pass to compile."""

from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.frontends.data import Preprocess
from capsc.frontends.data.layout import Layout
from capsc.frontends.data.samples import StoredSamples
from capsc.ir.data import Samples
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.state import port_inputs


class InputExpression:
    """A `passes.ports.Expression`. Its lists run along the same axis as they do in the samples."""

    def __init__(self, text: str, model: ir.Model, samples: Samples | None) -> None:
        self._preprocess = Preprocess(text)
        self._shapes = {name_of(value): shape_of(value) for value in port_inputs(model.graph)}
        self._layouts = samples.layouts if isinstance(samples, StoredSamples) else {}

    def channels(self, input_name: str) -> Array:
        shape = self._shapes[input_name]
        layout = self._layouts.get(input_name) or Layout(1, shape)
        sample = np.empty((1, *layout.sample), bool)
        channel = np.broadcast_to(self._preprocess.channel_of(sample), sample.shape)
        return np.asarray(layout.arrange(channel, shape)[0])

    def __call__(self, x: Any, channel: Array) -> Any:
        return self._preprocess.apply(x, channel)
