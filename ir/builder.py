"""Building an integer graph, in which every tensor has quantization parameters."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Shape, name_of, new_model, shape_of
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.ops import IntegerOp
from capsc.ir.quantization import QuantParams, find_qparams, set_qparams


def qparams(value: ir.Value) -> QuantParams:
    """The quantization parameters of an integer tensor, which must have them."""
    found = find_qparams(value)
    assert found is not None, f"{value.name} has no quantization parameters"
    return found


class Builder(GraphBuilder):
    """Builds a new `model` of integer ops. A tensor's type follows from its `QuantParams`."""

    def __init__(self, name: str) -> None:
        self.model = new_model(name)
        super().__init__(self.model.graph, separator=".")

    def input(self, name: str, shape: Shape, params: QuantParams) -> ir.Value:
        value = self._quantized(name, shape, params)
        self.graph.inputs.append(value)
        return value

    def add(
        self,
        op: IntegerOp,
        inputs: Sequence[ir.Value],
        params: QuantParams,
        name: str,
        tensor: str = "",
    ) -> ir.Value:
        """Append `op` as the node `name`. Its output is called `tensor`, or else `name` too."""
        (output,) = self.add_multi_output(op, inputs, [params], name, [tensor or name])
        return output

    def add_multi_output(
        self,
        op: IntegerOp,
        inputs: Sequence[ir.Value],
        params: Sequence[QuantParams],
        name: str,
        tensors: Sequence[str] = (),
    ) -> list[ir.Value]:
        """As `add`, with `params` and optionally a name in `tensors` for each output of `op`."""
        assert op.bits == params[0].bits
        shapes = op.output_shapes(*map(shape_of, inputs))
        described = zip(tensors or [name] * len(shapes), shapes, params, strict=True)
        outputs = [self._quantized(*each) for each in described]
        self.insert(op.to_node(self.graph, inputs, outputs, name))
        return outputs

    def reshape(self, x: ir.Value, shape: Shape, always: bool = False) -> ir.Value:
        """A view of `x`, free at run time. With `always`, a new value even for the same shape."""
        if shape_of(x) == shape and not always:
            return x
        output = self._quantized(f"{name_of(x)}.reshaped", shape, qparams(x))
        sizes = self.new_constant(f"{output.name}.shape", np.array(shape, np.int64))
        self.emit("Reshape", [x, sizes], [output], name_of(output))
        return output

    def _quantized(self, name: str, shape: Shape, params: QuantParams) -> ir.Value:
        value = self.new_tensor(name, shape, params.dtype)
        set_qparams(value, params)
        return value
