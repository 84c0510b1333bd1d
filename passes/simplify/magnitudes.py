"""√(a² + b² + … + epsilon), as in the magnitude of a spectrum, becomes one Length.

The squares span twice the decibels of their roots. Stored in 16 bits, every quiet value is lost.
"""

import onnx_ir as ir

from capsc.ir.editing import sole_consumer
from capsc.ir.graph import activations, constant_of, name_of, shape_of
from capsc.ir.ops import Length
from capsc.ir.quantization import find_qparams
from capsc.ir.rewriting import Rewrite


def fuse_magnitudes(graph: ir.Graph) -> None:
    for node in list(graph):
        if (node.op_type == "Sqrt" or _exponent(node) == 0.5) and (found := _squares(node)):
            _rewrite(node, *found)


def _number(value: ir.Value | None) -> float | None:
    array = constant_of(value)
    return float(array.item()) if array is not None and array.size == 1 else None


def _exponent(node: ir.Node) -> float | None:
    if node.op_type == "Mul" and node.inputs[0] is node.inputs[1]:
        return 2
    return _number(node.inputs[1]) if node.op_type == "Pow" else None


def _squares(root: ir.Node) -> tuple[list[ir.Value], float] | None:
    """The tensors that are squared and summed for `root` alone, and the constant that is added."""
    terms, bases, epsilon = [root.inputs[0]], [], 0.0
    for term in terms:
        node = term.producer() if term else None
        if (number := _number(term)) is not None and number >= 0:
            epsilon += number
        elif not term or not node or not sole_consumer(term) or find_qparams(term):
            return None
        elif node.op_type == "Add":
            terms += node.inputs
        elif _exponent(node) == 2 and activations(node):
            bases.append(activations(node)[0])
        else:
            return None
    is_elementwise = all(shape_of(x) == shape_of(root.outputs[0]) for x in bases)
    return (bases, epsilon) if len(bases) > 1 and is_elementwise else None


def _rewrite(node: ir.Node, bases: list[ir.Value], epsilon: float) -> None:
    r, shape = Rewrite(node), shape_of(node.outputs[0])
    parts = [r.reshape(x, (*shape, 1)) for x in bases]
    stacked = r.add("Concat", parts, (*shape, len(parts)), axis=len(shape))
    result = r.new_tensor(f"{name_of(node.outputs[0])}.length", shape)
    r.insert(Length(epsilon=epsilon).to_node(r.graph, [stacked], result, node.name or ""))
    r.finish(result)
