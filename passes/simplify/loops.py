"""Simplifying the body of a loop, as any other graph."""

from collections.abc import Callable

import onnx_ir as ir

from capsc.ir.graph import add_constant, name_of
from capsc.ir.ops import FloatLoop
from capsc.ir.ops.loop import encode_body


def edit_bodies(graph: ir.Graph, edit: Callable[[ir.Model], None]) -> None:
    for node in graph:
        if node.op_type == FloatLoop.OP_TYPE:
            edit(body := FloatLoop.from_node(node).editable())
            old = node.inputs[-1]
            assert old is not None
            node.replace_input_with(len(node.inputs) - 1, None)
            if not old.uses():
                del graph.initializers[name_of(old)]
            new = add_constant(graph, name_of(old), encode_body(body))
            node.replace_input_with(len(node.inputs) - 1, new)
