"""Refusing a graph whose outputs depend on a variable that it assigns. Freezing would drop that."""

import re
from collections.abc import Iterable
from typing import Any

import networkx as nx
from tensorflow.python.framework.convert_to_constants import _run_inline_graph_optimization

from capsc.ir.errors import CapscError

_WRITES = re.compile(
    r"Assign\w*VariableOp|Resource(Scatter|Apply|SparseApply|StridedSliceAssign|CountUpTo)\w*"
    r"|RngReadAndSkip"
)


def refuse_assignments(function: Any) -> None:
    """A variable that no output needs, such as a metric's total, may be assigned."""
    graph = function.graph.as_graph_def()
    library = (node for each in graph.library.function for node in each.node_def)
    if not any(_WRITES.fullmatch(node.op) for node in (*graph.node, *library)):
        return
    graph = _run_inline_graph_optimization(
        function, lower_control_flow=False, aggressive_inlining=True
    )
    flow = nx.DiGraph()
    flow.add_nodes_from(node.name for node in graph.node)
    flow.add_edges_from((name, node.name) for node in graph.node for name in _producers(node.input))
    needed = {name for y in function.outputs for name in nx.ancestors(flow, y.op.name)}
    written = _written(graph)
    names = {id(variable.handle): variable.name for variable in function.variables}
    for handle, placeholder in function.graph.captures:
        name = placeholder.op.name
        if name in needed and name in written:
            raise CapscError(
                f"The model keeps state in the variable '{names.get(id(handle), name)}', which "
                "each run changes. capsc keeps only the state of Keras's stateful recurrent "
                "layers, and only from a .keras or .h5 file or a live model.",
                "Give capsc one of those, or make the state an input and an output of the model.",
            )


def _written(graph: Any) -> set[str]:
    """The nodes whose result may be the handle of a variable that is assigned."""
    functions = {each.signature.name: each.node_def for each in graph.library.function}
    nodes = {node.name: node for node in graph.node}

    def calls_a_write(node: Any) -> bool:
        called = (f.name for it in node.attr.values() for f in (it.func, *it.list.func) if f.name)
        inner = (each for name in called for each in functions.get(name, ()))
        return any(_WRITES.fullmatch(each.op) or calls_a_write(each) for each in inner)

    handles = []
    for node in graph.node:
        if _WRITES.fullmatch(node.op):
            handles += _producers(node.input[:1])
        elif calls_a_write(node):  # a loop or a branch
            handles += _producers(node.input)
    for name in handles:
        if nodes[name].op in ("Identity", "IdentityN", "While", "StatelessWhile"):
            handles += [it for it in _producers(nodes[name].input) if it not in handles]
    return set(handles)


def _producers(inputs: Iterable[str]) -> list[str]:
    """The nodes that give these inputs. One that starts with ^ only sets an order."""
    return [name.partition(":")[0] for name in inputs if not name.startswith("^")]
