"""Finding the steps of a cell in a flat graph.

Take a node, the *anchor*, and an ancestor of the same kind. What the anchor needs and that ancestor
does not is one step, if the ancestor is computed in the same way. Matching that step again and
again, back through the graph, finds the others.
"""

import itertools
from dataclasses import dataclass, field

import onnx_ir as ir

from capsc.frontends.loops.index import GraphIndex
from capsc.ir.graph import activations, constant_of
from capsc.ir.movement import only_moves

FEWEST_STEPS = 8
"""A chosen limit. A shorter loop costs little unrolled, where each step has its own scales."""
_MOST_PARTNERS = 16
"""How many ancestors are tried for each anchor. One step may hold several nodes of a kind."""
_PRODUCTS = ("Conv", "Einsum", "Gemm", "MatMul")

Step = dict[ir.Value, ir.Value]
"""For each tensor of the last step, its counterpart in one step."""


@dataclass
class Cell:
    """Its nodes and tensors are those of the last step."""

    anchor: ir.Value
    nodes: list[ir.Node]
    steps: list[Step]
    scanned: list[ir.Value] = field(default_factory=list)
    invariant: list[ir.Value] = field(default_factory=list)
    carried: dict[ir.Value, ir.Value] = field(default_factory=dict)
    """For each carried input, the tensor that is its value in the next step."""

    def column(self, value: ir.Value) -> list[ir.Value]:
        return [step[value] for step in self.steps]

    def instances(self) -> list[ir.Node]:
        """The nodes of all the steps."""
        results = [node.outputs[0] for node in self.nodes]
        found = (step[y].producer() for step in self.steps for y in results if y in step)
        return [node for node in found if node is not None]

    def escaping(self) -> dict[ir.Value, list[int]]:
        """The results that are read outside the cell, and in which steps."""
        inside = set(self.instances())

        def escapes(value: ir.Value) -> bool:
            return value.is_graph_output() or not inside.issuperset(value.consumers())

        found = {
            y: [at for at, step in enumerate(self.steps) if y in step and escapes(step[y])]
            for node in self.nodes
            for y in node.outputs
        }
        taken: set[ir.Value] = set()  # in a folded first step, one tensor can have two roles
        for y in sorted(found, key=lambda y: -len(found[y])):
            found[y] = [at for at in found[y] if self.steps[at][y] not in taken]
            taken.update(self.steps[at][y] for at in found[y])
        return {y: steps for y, steps in found.items() if steps}

    def is_float(self) -> bool:
        ends = (*self.scanned, *self.invariant, *self.carried, *self.escaping())
        return all(value.dtype == ir.DataType.FLOAT for value in ends)

    def add_followers(self, index: GraphIndex) -> None:
        """Take in what every step computes from its own tensors and does not pass on."""
        last = self.steps[-1]
        for node in index.graph:
            inputs = activations(node)
            if node.outputs[0] in last or not all(x in last for x in inputs):
                continue
            given = (*self.invariant, *((*self.scanned, *self.carried) if only_moves(node) else ()))
            if set(inputs) <= set(given):
                continue
            kind = index.kinds[node]
            twins = [index.find(kind, [step.get(x) for x in inputs]) for step in self.steps]
            if all(twin is not None for twin in twins) and twins[-1] is node:
                self.nodes.append(node)
                for step, twin in zip(self.steps, twins, strict=True):
                    step.update(zip(node.outputs, twin.outputs if twin else (), strict=True))


def find_cell(index: GraphIndex, tried: set[ir.Node]) -> Cell | None:
    """The last cell in the graph. `tried` gathers the anchors that lead to none."""
    fewest = FEWEST_STEPS - 1  # the first step may be found later
    for node in reversed(index.graph):
        alike = index.alike[index.kinds[node]]
        if len(alike) < fewest or node in tried:
            continue
        earlier = (n for n in reversed(alike) if index.places[n] < index.places[node])
        partners = (n for n in earlier if index.depends_on(node, index.mask([n])))
        for partner in itertools.islice(partners, _MOST_PARTNERS):
            cell = _repeated(index, node, partner)
            if len(cell.steps) < fewest:
                continue
            if _classify_inputs(cell, index) and _is_worthwhile(cell, index):
                return cell
            tried.update(filter(None, (y.producer() for y in cell.column(cell.anchor))))
        tried.add(node)
    return None


def _repeated(index: GraphIndex, node: ir.Node, partner: ir.Node) -> Cell:
    nodes, steps = _last_step(index, node, partner), list[Step]()
    read = {x for each in nodes for x in activations(each)}
    link = next((y for y in partner.outputs if y in read), None)
    anchor = node.outputs[partner.outputs.index(link) if link else 0]
    end = anchor
    while link and (step := _match(index, nodes, anchor, end)):
        steps.append(step)
        end = step[link]
    return Cell(anchor, nodes, steps[::-1])


def _last_step(index: GraphIndex, node: ir.Node, partner: ir.Node) -> list[ir.Node]:
    """The nodes that lead to `node` just as others lead to `partner`, in the graph's order."""
    found, pairs = {node}, [(node, partner)]
    for ours, theirs in pairs:
        for x, y in zip(activations(ours), activations(theirs), strict=True):
            a, b = x.producer(), y.producer()
            if a is None or b is None or a in found or index.kinds[a] != index.kinds[b]:
                continue
            if x.index() == y.index() and not index.depends_on(partner, index.mask([a])):
                found.add(a)
                pairs.append((a, b))
    return sorted(found, key=index.places.__getitem__)


def _match(index: GraphIndex, nodes: list[ir.Node], anchor: ir.Value, end: ir.Value) -> Step | None:
    """The step in which `end` stands for `anchor`, if it has the same nodes."""
    step = {anchor: end}
    for node in reversed(nodes):
        twin = next(step[y] for y in node.outputs if y in step).producer()
        if twin is None or index.kinds[twin] != index.kinds[node]:
            return None
        ours, theirs = ([*each.outputs, *activations(each)] for each in (node, twin))
        if any(step.setdefault(x, y) is not y for x, y in zip(ours, theirs, strict=True)):
            return None
    return step


def _classify_inputs(cell: Cell, index: GraphIndex) -> bool:
    """False if an input is neither known before the loop, nor a tensor of the step before."""
    inside, own = index.mask(cell.instances()), set(cell.nodes)
    before = {value: role for role, value in cell.steps[-2].items()}
    inputs = (x for node in cell.nodes for x in activations(node) if x.producer() not in own)
    for x in dict.fromkeys(inputs):
        column = cell.column(x)
        waits = [index.depends_on(value.producer(), inside) for value in column]
        if not any(waits):
            (cell.invariant if len(set(column)) == 1 else cell.scanned).append(x)
        elif not waits[0] and x in before and cell.column(before[x])[:-1] == column[1:]:
            cell.carried[x] = before[x]
        else:
            return False
    return bool(cell.carried)


def _is_worthwhile(cell: Cell, index: GraphIndex) -> bool:
    """A sum of many separate terms is no loop: gathering them would cost what it saves."""
    computing = [node for node in cell.nodes if not only_moves(node)]
    products = (node for node in computing if node.op_type in _PRODUCTS)
    if any(constant_of(x) is not None for node in products for x in node.inputs):
        return True
    return bool(computing) and all(index.sequence(cell.column(x)) for x in cell.scanned)
