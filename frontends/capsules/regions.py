"""Finding the extent of a routing layer from the graph's topology alone.

Every pass reads the predictions, and nothing else that depends on the data. So, looking back from
the last squash, the predictions are the first tensor at which all the paths meet again.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import onnx_ir as ir

from capsc.frontends.capsules.layout import VIEWS, size_of
from capsc.ir.graph import activations

MOVES = VIEWS | {"Concat", "Expand", "Gather", "Slice", "Split", "Tile"}
SUMS = {"Einsum", "MatMul", "ReduceMean", "ReduceSum"}
LAYERS = {"Conv", "Gemm"}
PRODUCTS = {"Einsum", "Gemm", "MatMul", "Mul"}
POLYNOMIAL = MOVES | SUMS | LAYERS | {"Add", "Div", "Mean", "Mul", "Neg", "Sub", "Sum"}


@dataclass(frozen=True)
class Block:
    """Nodes, in running order, that compute one tensor from `source` and constants alone."""

    source: ir.Value
    nodes: list[ir.Node]

    def having(self, op_types: set[str]) -> list[ir.Node]:
        return [node for node in self.nodes if node.op_type in op_types]

    @property
    def is_affine(self) -> bool:
        products = self.having(PRODUCTS | {"Conv", "Div"})
        only_polynomial = all(node.op_type in POLYNOMIAL for node in self.nodes)
        return only_polynomial and all(len(activations(node)) == 1 for node in products)

    @property
    def weight_count(self) -> int:
        operands = {value for node in self.nodes for value in node.inputs if value}
        return sum(
            size_of(v) for v in operands if v.is_initializer() and v.dtype == ir.DataType.FLOAT
        )

    @property
    def contracts(self) -> bool:
        """Whether it sums along an axis."""
        return bool(self.having(SUMS | LAYERS))

    @property
    def weighs(self) -> bool:
        """Whether it applies weights: by a contraction or, to capsules of size 1, a broadcast."""
        products = self.having({"Mul"})
        return self.contracts or any(size_of(n.outputs[0]) > size_of(self.source) for n in products)


def blocks(value: ir.Value) -> Iterator[Block]:
    """Going back from `value`, the blocks between tensors that every path to it passes through."""
    assert value.graph is not None
    nodes = list(value.graph)
    order = {node: index for index, node in enumerate(nodes)}
    frontier, inside = {value}, []
    while waiting := [order[node] for v in frontier if (node := v.producer()) is not None]:
        node = nodes[max(waiting)]
        inside.append(node)
        frontier = frontier.difference(node.outputs).union(activations(node))
        if len(frontier) == 1:
            yield Block(next(iter(frontier)), inside[::-1])
            inside = []


def affine_blocks(value: ir.Value) -> tuple[list[Block], Block | None]:
    """The affine blocks that lead to `value`, last first, and the block before those."""
    found: list[Block] = []
    for block in blocks(value):
        if not block.is_affine:
            return found, block
        found.append(block)
    return found, None


def input_candidates(predictions: ir.Value) -> list[Block]:
    """The blocks that give the predictions by one set of weights, smallest source first."""
    candidates: list[Block] = []
    so_far = Block(predictions, [])
    weighed = False
    for block in affine_blocks(predictions)[0]:
        if block.contracts and so_far.contracts:
            break
        so_far = Block(block.source, block.nodes + so_far.nodes)
        weighed |= block.weighs
        if weighed:
            candidates.append(so_far)
    return sorted(candidates, key=lambda b: (size_of(b.source), -len(b.having({"Mul"}))))


def sums_after(product: ir.Node) -> ir.Value | None:
    """The sums that a product of couplings and predictions ends in, with their bias if any."""
    value = product.outputs[0]
    sums = None if product.op_type == "Mul" else value
    while len(users := value.consumers()) == 1 and not value.is_graph_output():
        (node,) = users
        ends = ("ReduceMean", "ReduceSum") if sums is None else ("Add", "Div", "Mul")
        if node.op_type not in (*VIEWS, *ends) or len(activations(node)) > 1:
            break
        value = node.outputs[0]
        sums = value if node.op_type in ends else sums
    return sums


def readers(value: ir.Value) -> list[str]:
    """The types of the nodes that read `value` in any layout, and "output" for the model."""
    found = ["output"] * value.is_graph_output()
    for node in value.consumers():
        found += readers(node.outputs[0]) if node.op_type in VIEWS else [node.op_type]
    return found
