"""Replacing a node of a float graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, Shape, constant_of, name_of, shape_of
from capsc.ir.graph_builder import GraphBuilder


class Rewrite(GraphBuilder):
    """Inserts, just before `node`, the float nodes that will replace it. End with `finish`.

    New tensors are named after the node's first output, and a constant after its `role` too.
    """

    def __init__(self, node: ir.Node) -> None:
        assert node.graph is not None
        super().__init__(node.graph, before=node)
        self._node, self._prefix, self._count = node, name_of(node.outputs[0]), 0

    def constant(self, role: str, array: Array | float) -> ir.Value:
        return self.new_constant(f"{self._prefix}.{role}", np.asarray(array, np.float32))

    def ints(self, role: str, values: Sequence[int] | Array) -> ir.Value:
        return self.new_constant(f"{self._prefix}.{role}", np.array(values, np.int64))

    def add(
        self,
        op_type: str,
        inputs: Sequence[ir.Value],
        shape: Shape | None = None,
        **attributes: Any,
    ) -> ir.Value:
        """Add a node whose result has `shape`, by default the broadcast of its inputs' shapes.

        A Conv or a Gemm keeps the old node's name, by which reports and choices know the layer.
        """
        shape = np.broadcast_shapes(*map(shape_of, inputs)) if shape is None else shape
        result = self.new_tensor(f"{self._prefix}.{op_type.lower()}{self._count}", shape)
        name = self._node.name if op_type in ("Conv", "Gemm") else result.name
        self.emit(op_type, inputs, [result], name or "", attributes)
        self._count += 1
        return result

    def reshape(self, x: ir.Value, shape: Shape, always: bool = False) -> ir.Value:
        if shape_of(x) == shape and not always:
            return x
        return self.add("Reshape", [x, self.ints("shape", shape)], shape)

    def transpose(self, x: ir.Value, perm: Sequence[int]) -> ir.Value:
        return self.add("Transpose", [x], tuple(shape_of(x)[axis] for axis in perm), perm=perm)

    def reduce(self, op_type: str, x: ir.Value, axes: Sequence[int]) -> ir.Value:
        """Reduce `x` along `axes`, which stay with size 1."""
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(shape_of(x)))
        return self.add(op_type, [x, self.ints("axes", axes)], shape, noop_with_empty_axes=1)

    def times(self, x: ir.Value, factor: float) -> ir.Value:
        """`x` · `factor`, with no node if `x` is a constant or the factor is 1."""
        if (array := constant_of(x)) is not None:
            return self.constant("addend", array * np.float32(factor))
        return x if factor == 1 else self.add("Mul", [x, self.constant("factor", factor)])

    def pad(self, x: ir.Value, axis: int, before: int, after: int) -> ir.Value:
        """Pad one axis of `x` with zeros."""
        pads = np.zeros((2, len(shape_of(x))), int)
        pads[:, axis] = before, after
        shape = tuple((pads.sum(0) + shape_of(x)).tolist())
        return self.add("Pad", [x, self.ints("pads", pads.ravel())], shape) if pads.any() else x

    def take(self, x: ir.Value, axis: int, indices: Array) -> ir.Value:
        """A Gather with constant indices, like `np.take`."""
        shape = (*shape_of(x)[:axis], *indices.shape, *shape_of(x)[axis + 1 :])
        return self.add("Gather", [x, self.ints("indices", indices)], shape, axis=axis)

    def finish(self, result: ir.Value) -> None:
        """Replace the node by `result`, reshaped to the shape of the node's output."""
        # A tensor that was there before keeps its name, so a Reshape takes the output's.
        is_old = result in self._node.inputs
        take_over(self._node, self.reshape(result, shape_of(self._node.outputs[0]), is_old))


def take_over(node: ir.Node, value: ir.Value) -> None:
    """Remove `node`, and let `value` replace its first output."""
    assert node.graph is not None
    hand_over(node.outputs[0], value)
    node.graph.remove(node, safe=True)


def hand_over(old: ir.Value, value: ir.Value) -> None:
    """Give `value` the uses, the name and the metadata of `old`."""
    old.replace_all_uses_with(value, replace_graph_outputs=True)
    value.name = old.name
    value.metadata_props.update(old.metadata_props)
