"""Chains: nodes that together compute a function of one tensor, element by element.

x · sigmoid(x) is one, and so is a GELU that is spelled out. Each becomes a single table, whose
entries onnxruntime computes from the nodes themselves.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir.editing import sole_consumer
from capsc.ir.graph import IR_VERSION, OPSET, Array, activations, constant_of, name_of, shape_of
from capsc.ir.quantization import find_qparams
from capsc.ir.session import Session

UNARY = (
    *("Abs", "Acos", "Acosh", "Asin", "Asinh", "Atan", "Atanh", "Ceil", "Celu", "Cos", "Cosh"),
    *("Elu", "Erf", "Exp", "Floor", "Gelu", "HardSigmoid", "HardSwish", "LeakyRelu", "Log"),
    *("Mish", "Neg", "Reciprocal", "Round", "Selu", "Shrink", "Sigmoid", "Sign", "Sin", "Sinh"),
    *("Softplus", "Softsign", "Sqrt", "Tan", "Tanh", "ThresholdedRelu"),
)
ONLY_IN_CHAINS = (
    *("And", "Cast", "Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Mod", "Not"),
    *("Or", "Pow", "Where", "Xor"),
)
_LINKS = {
    *UNARY,
    *ONLY_IN_CHAINS,
    "Add",
    "Clip",
    "Div",
    "Max",
    "Min",
    "Mul",
    "PRelu",
    "Relu",
    "Sub",
}


class Chains:
    """The element-wise chains of a graph."""

    def __init__(self, nodes: Iterable[ir.Node]) -> None:
        self.roots: dict[ir.Node, ir.Value] = {}
        """For each node in a chain, the tensor that it is a function of."""
        for node in nodes:
            roots = {self._root_of(value) for value in activations(node)}
            if len(roots) == 1 and _is_link(node, root := roots.pop()):
                self.roots[node] = root

    def _root_of(self, value: ir.Value) -> ir.Value:
        producer = value.producer()
        return value if producer is None or find_qparams(value) else self.roots.get(producer, value)

    def is_end(self, node: ir.Node) -> bool:
        """Whether anything outside its chain needs the result of `node`."""
        value, root = node.outputs[0], self.roots[node]
        leaves = any(self.roots.get(reader) is not root for reader in value.consumers())
        return leaves or value.is_graph_output()

    def function(self, end: ir.Node) -> Callable[[Array], Array]:
        """From a vector of the root's values to those of `end`."""
        root, value = self.roots[end], end.outputs[0]
        members = [node for node, its_root in self.roots.items() if its_root is root]
        members = members[: members.index(end) + 1]
        constants = {
            name_of(each): onnx.numpy_helper.from_array(np.array(array.flat[0]), name_of(each))
            for node in members
            for each in node.inputs
            if each is not None and (array := constant_of(each)) is not None
        }
        x = onnx.helper.make_tensor_value_info(name_of(root), onnx.TensorProto.FLOAT, ["n"])
        nodes = [ir.serde.serialize_node(node) for node in members]
        proto = onnx.helper.make_model(
            onnx.helper.make_graph(nodes, "chain", [x], [], list(constants.values())),
            opset_imports=[onnx.helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
        )
        session = Session(proto, [name_of(value)])
        return lambda at: session({name_of(root): at.astype(np.float32)})[name_of(value)]


def _is_link(node: ir.Node, root: ir.Value) -> bool:
    if node.domain or node.op_type not in _LINKS or root.dtype != ir.DataType.FLOAT:
        return False
    if node.op_type in ("Clip", "Relu") and sole_consumer(root) is node:
        return False  # the layer before it clamps at no cost
    constants = [array for value in node.inputs if (array := constant_of(value)) is not None]
    same_size = math.prod(shape_of(node.outputs[0])) == math.prod(shape_of(root))
    return same_size and all(array.size and (array == array.flat[0]).all() for array in constants)
