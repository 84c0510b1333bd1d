"""The source ModelProto before tracing: its opsets, its inputs, and cutting it at outputs."""

import difflib
from collections.abc import Iterable, Iterator, Sequence

import networkx as nx
import onnx

from capsc.frontends import limits
from capsc.frontends.onnx.state import set_state, state_of
from capsc.ir.errors import CapscError, cut_at
from capsc.ir.graph import DOMAIN, DOMAIN_VERSION

OLDEST = 7
"""The oldest opset that `opsets` can convert."""


def versions(imports: Iterable[onnx.OperatorSetIdProto]) -> dict[str, int]:
    return {domain_of(entry): entry.version for entry in imports}


def domain_of(entry: onnx.OperatorSetIdProto | onnx.NodeProto) -> str:
    return "" if entry.domain == "ai.onnx" else entry.domain


def check_versions(proto: onnx.ModelProto) -> None:
    opsets = versions(proto.opset_import)
    newest = onnx.defs.onnx_opset_version()
    if opsets.get(DOMAIN, 0) > DOMAIN_VERSION:
        raise CapscError(
            f"A newer capsc wrote this model: its format version is {opsets[DOMAIN]}, and this "
            f"capsc reads up to {DOMAIN_VERSION}.",
            "Upgrade capsc, or convert the model again from its source.",
        )
    if not OLDEST <= opsets.get("", OLDEST) <= newest:
        raise CapscError(
            f"The model uses ONNX opset {opsets['']}; capsc reads opsets {OLDEST} to {newest}.",
            "Export it with one of those. For a newer opset, upgrading `onnx` also works.",
        )


def reads(node: onnx.NodeProto) -> Iterator[str]:
    """The names that `node` reads, from within its subgraphs too."""
    yield from filter(None, node.input)
    for attribute in node.attribute:
        yield from (output.name for output in attribute.g.output)
        for inner in attribute.g.node:
            yield from reads(inner)


def needed(nodes: Sequence[onnx.NodeProto], outputs: Iterable[str]) -> list[onnx.NodeProto]:
    """The nodes that `outputs` depend on, sorted topologically. A valid order is kept."""
    producers = {name: index for index, node in enumerate(nodes) for name in node.output if name}
    sink = len(nodes)  # stands for the reader of the outputs
    depends_on = nx.DiGraph()
    depends_on.add_nodes_from(range(sink + 1))
    for index, names in enumerate([*map(reads, nodes), outputs]):
        parents = [producers[name] for name in names if name in producers]
        depends_on.add_edges_from((index, parent) for parent in reversed(parents))
    depends_on.remove_nodes_from(set(depends_on) - nx.descendants(depends_on, sink))
    return [nodes[index] for index in nx.dfs_postorder_nodes(depends_on)]


def tensor_names(graph: onnx.GraphProto) -> list[str]:
    names = [value.name for value in graph.input] + [value.name for value in graph.initializer]
    return names + [name for node in graph.node for name in node.output if name]


def cut(proto: onnx.ModelProto, outputs: Sequence[str]) -> onnx.ModelProto:
    """A copy of `proto` that has only what `outputs` need, and no stale shape annotations."""
    source = proto.graph
    limits.check(len(source.node), limits.NODES, "Nodes in the model")
    own = [value.name for value in source.output]
    names = tensor_names(source)
    for name in outputs:
        if name not in names:
            close = difflib.get_close_matches(name, names)
            raise CapscError(
                f"The model has no tensor '{name}'.",
                f"Its outputs are {own}." + (f" Similar names are {close}." if close else ""),
            )
    state = state_of(proto)
    outputs = list(dict.fromkeys(outputs or [name for name in own if name not in state.values()]))
    while True:  # the next value of state that is read is needed too, and may read more state
        nodes = needed(source.node, outputs)
        read = {name for node in nodes for name in reads(node)}.union(outputs)
        if not (more := [y for x, y in state.items() if x in read and y not in outputs]):
            break
        outputs += more
    weights = [tensor for tensor in source.initializer if tensor.name in read]
    read -= {tensor.name for tensor in weights}
    result = onnx.ModelProto(
        ir_version=proto.ir_version,
        functions=proto.functions,
        metadata_props=proto.metadata_props,
        opset_import=[onnx.helper.make_opsetid(*v) for v in versions(proto.opset_import).items()],
    )
    set_state(result, {x: y for x, y in state.items() if x in read})
    graph = result.graph
    graph.name = source.name or "model"
    graph.node.extend(nodes)
    graph.initializer.extend(weights)
    graph.input.extend(value for value in source.input if value.name in read)
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in outputs)
    return result


def wrap_permutations(graph: onnx.GraphProto) -> None:
    """PyTorch exports `permute(0, -1, 1, 2)` as it stands, although ONNX has no negative `perm`."""
    for node in graph.node:
        for attribute in node.attribute:
            wrap_permutations(attribute.g)
            if (node.op_type, attribute.name) == ("Transpose", "perm"):
                rank = len(attribute.ints)
                attribute.ints[:] = [axis + rank if axis < 0 else axis for axis in attribute.ints]


def advice(graph: onnx.GraphProto, node: onnx.NodeProto) -> str:
    """How to end the model so that it does without `node`, one of the nodes of `graph`."""
    computed = {value.name for value in graph.input}
    blocked = set(filter(None, node.output))
    for other in graph.node:
        for names in (computed, blocked):
            if not names.isdisjoint(reads(other)):
                names.update(other.output)
    computed -= blocked | {value.name for value in graph.input}
    kept = [value.name for value in graph.output if value.name in computed]
    return cut_at(kept or [name for name in reads(node) if name in computed][:1])
