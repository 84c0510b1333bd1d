"""The graph builder that every stage shares: unique names, typed values and an insertion point.

A stage subclasses it to say how results get their names and shapes. onnx-ir's `Tape` is no base
for this, as it only appends, and leaves names and shapes to its caller.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import DTypeLike

from capsc.ir.graph import Array, Shape, add_constant, new_value, typed

Operands = Sequence[ir.Value | None]
"""The inputs of a node, with None for an optional one that is left out."""


class Names:
    """Hands out each name once: `stem`, then `stem_2`, `stem_3` and so on."""

    def __init__(self, separator: str = "_") -> None:
        self._separator = separator
        self._taken: set[str] = set()
        self._last_number: dict[str, int] = {}

    def reserve(self, names: Iterable[str]) -> None:
        """Never hand out any of `names`."""
        self._taken.update(names)

    def peek(self, stem: str) -> str:
        """The name that `fresh(stem)` would return, without taking it."""
        name, number = stem, self._last_number.get(stem, 2)
        while name in self._taken:
            name = f"{stem}{self._separator}{number}"
            self._last_number[stem], number = number, number + 1
        return name

    def fresh(self, stem: str) -> str:
        name = self.peek(stem)
        self._taken.add(name)
        return name


class GraphBuilder:
    """Adds nodes to `graph`: at its end, or else just `before` one of its nodes.

    It avoids the names that it has handed out, and those reserved in `tensor_names` and
    `node_names`. `separator` goes between a repeated name and its number. Stored choices and
    ranges refer to layers and tensors by name, so a stage's naming must not change.
    """

    def __init__(
        self, graph: ir.Graph, before: ir.Node | None = None, separator: str = "_"
    ) -> None:
        self.graph = graph
        self.tensor_names = Names(separator)
        self.node_names = Names(separator)
        self._before = before

    def new_tensor(self, name: str, shape: Shape, dtype: DTypeLike = np.float32) -> ir.Value:
        """A value that is still to become a graph input or the output of a node."""
        return new_value(self.tensor_names.fresh(name), shape, dtype)

    def new_constant(self, name: str, array: Array) -> ir.Value:
        """An initializer of the graph."""
        return add_constant(self.graph, self.tensor_names.fresh(name), array)

    def emit(
        self,
        op_type: str,
        inputs: Operands,
        outputs: Sequence[ir.Value],
        name: str,
        attributes: Mapping[str, Any] | None = None,
        domain: str = "",
    ) -> None:
        """Make a node and insert it."""
        attributes = typed(attributes or {})
        self.insert(ir.node(op_type, inputs, attributes, domain=domain, outputs=outputs, name=name))

    def insert(self, node: ir.Node) -> None:
        """Put `node` at the insertion point, numbering its name if that is taken."""
        node.name = self.node_names.fresh(node.name or node.op_type)
        if self._before is None:
            self.graph.append(node)
        else:
            self.graph.insert_before(self._before, node)
