"""Writing an integer graph, node by node."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Shape, add_constant, name_of, new_model, new_value, shape_of
from capsc.ir.ops import IntegerOp
from capsc.ir.quantization import QuantParams, find_qparams, set_qparams


def qparams(value: ir.Value) -> QuantParams:
    """The grid of an integer tensor."""
    found = find_qparams(value)
    assert found is not None, f"{value.name} has no grid"
    return found


class Builder:
    """Keeps names unique, and gives every tensor its shape, type and grid."""

    def __init__(self, name: str) -> None:
        self.model = new_model(name)
        self.graph = self.model.graph
        self._tensor_names: set[str] = set()
        self._node_names: set[str] = set()

    def input(self, name: str, shape: Shape, on: QuantParams) -> ir.Value:
        value = self._tensor(name, shape, on)
        self.graph.inputs.append(value)
        return value

    def add(
        self,
        op: IntegerOp,
        inputs: Sequence[ir.Value],
        on: QuantParams,
        name: str,
        tensor: str = "",
    ) -> ir.Value:
        """Append `op` as the node `name`, and return its output."""
        assert op.bits == on.bits
        output = self._tensor(tensor or name, op.output_shape(*map(shape_of, inputs)), on)
        self.graph.append(op.to_node(self.graph, inputs, output, _unique(name, self._node_names)))
        return output

    def reshape(self, x: ir.Value, shape: Shape, always: bool = False) -> ir.Value:
        """The same bytes under another shape, which costs nothing at run time."""
        if shape_of(x) == shape and not always:
            return x
        output = self._tensor(f"{name_of(x)}.reshaped", shape, qparams(x))
        sizes = add_constant(self.graph, f"{output.name}.shape", np.array(shape, np.int64))
        name = _unique(name_of(output), self._node_names)
        self.graph.append(ir.node("Reshape", [x, sizes], outputs=[output], name=name))
        return output

    def _tensor(self, name: str, shape: Shape, on: QuantParams) -> ir.Value:
        value = new_value(_unique(name, self._tensor_names), shape, on.dtype)
        set_qparams(value, on)
        return value


def _unique(name: str, taken: set[str]) -> str:
    unique, number = name, 1
    while unique in taken:
        number += 1
        unique = f"{name}.{number}"
    taken.add(unique)
    return unique
