"""The tensors inside a loop's body, which are calibrated on all its steps together."""

from collections.abc import Mapping

import numpy as np
import onnx
import onnx_ir as ir

from capsc.ir.graph import (
    IR_VERSION,
    OPSET,
    Array,
    constant_of,
    dtype_of,
    name_of,
    shape_of,
    tensors,
)
from capsc.ir.ops import FloatLoop
from capsc.ir.ops.function import Body
from capsc.ir.session import Session


def body_tensors(node: ir.Node) -> dict[str, ir.Value]:
    """By the names under which their ranges are kept. Empty if the node is no loop."""
    if node.op_type != FloatLoop.OP_TYPE:
        return {}
    values = tensors(FloatLoop.from_node(node).model.graph)
    prefix = name_of(node.outputs[0])
    return {f"{prefix}.body.{x.name}": x for x in values if dtype_of(x) == np.float32}


class BodyProbe:
    """Runs a loop again, to give each of its `body_tensors` with a first axis of steps."""

    def __init__(self, node: ir.Node) -> None:
        op, watched = FloatLoop.from_node(node), body_tensors(node)
        self._names = list(watched)
        self._inputs = {f"input{n}": x for n, x in enumerate(filter(None, node.inputs[:-1]))}
        b, helper = Body(list(self._inputs)), onnx.helper
        stacks = op.stack(b, list(self._inputs), list(watched.values()))
        declared = [
            helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape_of(x))
            for name, x in self._inputs.items()
        ]
        graph = helper.make_graph(list(map(ir.serde.serialize_node, b.graph)), "loop", declared, [])
        opsets = [helper.make_opsetid("", OPSET)]
        proto = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
        self._session = Session(proto, stacks)

    def __call__(self, seen: Mapping[str, Array]) -> dict[str, Array]:
        """`seen` has the loop's inputs."""
        feeds = {
            name: seen[name_of(x)] if (array := constant_of(x)) is None else array
            for name, x in self._inputs.items()
        }
        return dict(zip(self._names, self._session(feeds).values(), strict=True))
