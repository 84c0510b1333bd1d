"""Which nodes of a graph are alike, which depend on which, and which tensors are only views."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import onnx_ir as ir

from capsc.ir.attributes import attributes_of
from capsc.ir.graph import Array, activations, constant_of, shape_of
from capsc.ir.movement import moved_labels, only_moves
from capsc.ir.ops import AttentionRouting, FloatLoop, Recurrence
from capsc.ir.ops.copy import positions
from capsc.ir.quantization import find_qparams

_NEVER_IN_A_BODY = {
    *(op.OP_TYPE for op in (AttentionRouting, FloatLoop, Recurrence)),
    *("GRU", "LSTM", "RNN"),
}
"""They are loops themselves, or need more of calibration than their tensors' ranges."""


class GraphIndex:
    def __init__(self, graph: ir.Graph) -> None:
        self.graph = graph
        self.places = {node: place for place, node in enumerate(graph)}
        self._numbers: dict[Hashable, int] = {}
        self._operands: dict[ir.Value | None, int] = {}
        self._views: dict[ir.Value, tuple[ir.Value, Array]] = {}
        self.kinds = {node: self.kind_of(node) for node in graph}
        """Equal for nodes that compute the same function of their activations."""
        self.alike: dict[int, list[ir.Node]] = defaultdict(list)
        self._ancestors: dict[ir.Node, int] = {}
        for node, place in self.places.items():
            self.alike[self.kinds[node]].append(node)
            self._ancestors[node] = 1 << place
            for producer in node.predecessors():
                self._ancestors[node] |= self._ancestors[producer]

    def kind_of(self, node: ir.Node) -> int:
        """A node that cannot be in a loop is of a kind by itself.

        So is one whose tensors a quantized source has fixed: each step has its own scales.
        """
        is_fixed = any(map(find_qparams, (*activations(node), *node.outputs)))
        if is_fixed or node.op_type in _NEVER_IN_A_BODY:
            return self._number(node)
        attributes = repr(sorted(attributes_of(node).items()))
        operands = tuple(map(self._operand, node.inputs))
        return self._number((node.domain, node.op_type, attributes, operands, len(node.outputs)))

    def _operand(self, value: ir.Value | None) -> int:
        if value not in self._operands:
            array = constant_of(value)
            content = None if array is None else array.tobytes()
            key = value and (shape_of(value), value.dtype, content, repr(value.metadata_props))
            self._operands[value] = self._number(key if content is not None else key and key[:2])
        return self._operands[value]

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))

    def mask(self, nodes: Sequence[ir.Node]) -> int:
        """A set of nodes, for `depends_on`."""
        return sum(1 << self.places[node] for node in set(nodes))

    def depends_on(self, node: ir.Node | None, mask: int) -> bool:
        """Whether it is one of those nodes, or follows from one."""
        return node is not None and bool(self._ancestors[node] & mask)

    def find(self, kind: int, inputs: Sequence[ir.Value | None]) -> ir.Node | None:
        """The node of that kind with those activations."""
        readers = inputs[0].consumers() if inputs and inputs[0] else ()
        same = (n for n in readers if self.kinds.get(n) == kind and activations(n) == list(inputs))
        return next(same, None)

    def view(self, value: ir.Value) -> tuple[ir.Value, Array]:
        """The tensor that `value` is moved out of, and the positions there of its elements."""
        if value not in self._views:
            node = value.producer()
            if node and node.op_type != "Concat" and only_moves(node):
                base, index = self.view(activations(node)[0])
                parts = zip(node.outputs, moved_labels(node, [index]), strict=True)
                self._views |= {output: (base, part) for output, part in parts}
            else:
                self._views[value] = value, positions(shape_of(value))
        return self._views[value]

    def sequence(self, items: Sequence[ir.Value]) -> tuple[ir.Value, Array] | None:
        """As `view`, for the items stacked, if they are all moved out of one tensor."""
        bases, indices = zip(*map(self.view, items), strict=True)
        return (bases[0], np.stack(indices)) if len(set(bases)) == 1 else None
