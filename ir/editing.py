"""Graph edits that several passes need."""

import onnx_ir as ir

from capsc.ir.graph import activations, name_of
from capsc.ir.ops import IntegerOp


def sole_consumer(value: ir.Value) -> ir.Node | None:
    """The node that reads `value`, if that is its only use and it is no graph output."""
    uses = list(value.uses())
    return uses[0].node if len(uses) == 1 and not value.is_graph_output() else None


def is_used(value: ir.Value) -> bool:
    return bool(value.uses()) or value.is_graph_output()


def remove_unused(graph: ir.Graph) -> None:
    """Remove dead nodes, and the initializers that nothing reads.

    onnx-ir's RemoveUnusedNodesPass also trims a node's trailing empty inputs. Our ops find their
    constants by counting from the last input, so they would be misread after it.
    """
    for node in reversed(list(graph)):
        if not any(map(is_used, node.outputs)):
            graph.remove(node, safe=True)
    for name, value in list(graph.initializers.items()):
        if not is_used(value):
            del graph.initializers[name]


def collect_initializers(graph: ir.Graph) -> None:
    """Make the initializers exactly the constants that nodes read, in order of first use."""
    graph.initializers.clear()
    for value in dict.fromkeys(value for node in graph for value in node.inputs):
        if value is not None and value.const_value is not None:
            value.const_value.name = name_of(value)
            graph.register_initializer(value)


def set_op(node: ir.Node, op: IntegerOp) -> None:
    """Give `node` the constants and attributes of `op`. Its activations and outputs stay."""
    graph = node.graph
    assert graph is not None and node.op_type == op.OP_TYPE
    first = len(activations(node))
    for index, constant in enumerate(node.inputs[first:], first):
        node.replace_input_with(index, None)
        if constant is not None:
            del graph.initializers[constant.name or ""]
    constants, attributes = op.operands(graph, node.outputs[0])
    for index, constant in enumerate(constants, first):
        node.replace_input_with(index, constant)
    node.attributes.clear()
    node.attributes.update({a.name: a for a in ir.convenience.convert_attributes(attributes)})
