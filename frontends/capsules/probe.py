"""Running a part of a graph by itself, on inputs of our choosing."""

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike

from capsc.ir.graph import IR_VERSION, Array, name_of, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session


class Probe:
    """Runs the subgraph from `inputs` to `output`, which may depend on no other activation."""

    def __init__(self, output: ir.Value, *inputs: ir.Value) -> None:
        assert output.graph is not None
        self._inputs = inputs
        graph = ir.convenience.extract(output.graph, inputs, [output])
        self._session = Session(to_proto(ir.Model(graph, ir_version=IR_VERSION)))

    def __call__(self, *contents: ArrayLike) -> Array:
        """Give each input as its elements, or as one number to fill it with. The result is flat."""
        feeds = {}
        for value, content in zip(self._inputs, contents, strict=True):
            array, shape = np.asarray(content, np.float32), shape_of(value)
            feeds[name_of(value)] = array.reshape(shape) if array.ndim else np.full(shape, array)
        (result,) = self._session(feeds).values()
        return result.ravel()
