"""Widths and ranges that let a state go from one run to the next with no requantization."""

import networkx as nx
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import activations, name_of, shape_of
from capsc.ir.movement import only_moves
from capsc.ir.ops import Recurrence, op_of
from capsc.ir.quantization import QuantParams, Ranges, find_qparams
from capsc.ir.state import State, mark_state, states_of
from capsc.passes.quantize.quantizer import Quantizer
from capsc.passes.quantize.recurrent_formats import formats_of
from capsc.passes.quantize.rules.moves import requantized


def carriers(state: State) -> list[ir.Value]:
    """The state's two ends, and every tensor whose values are only moved into its output."""
    found = [state.output]
    for value in found:
        if (node := value.producer()) and only_moves(node):
            found += [x for x in activations(node) if x not in found]
    return list(dict.fromkeys([*found, state.input]))


def recurring(graph: ir.Graph) -> list[State]:
    """The states that are computed from themselves, so that their rounding errors add up."""
    if not (states := states_of(graph)):
        return []
    flow = nx.DiGraph((y, x) for x, y in states)
    for node in graph:
        flow.add_edges_from((x, node) for x in activations(node))
        flow.add_edges_from((node, y) for y in node.outputs)
    in_cycles = set()
    for cycle in nx.strongly_connected_components(flow):
        if any(isinstance(each, ir.Node) and not only_moves(each) for each in cycle):
            in_cycles |= cycle
    return [state for state in states if state.input in in_cycles]


def wide_carriers(graph: ir.Graph, wide: set[ir.Value]) -> set[ir.Value]:
    """What needs 16 bits: each state that recurs, or that is copied to a tensor in `wide`."""
    recurs, found = recurring(graph), set()
    for state in states_of(graph):
        if find_qparams(state.input):
            continue
        if state in recurs or not wide.isdisjoint([state.output, *_copies(state.input)]):
            computed = (x for x in carriers(state) if x.producer() and not find_qparams(x))
            found |= {state.input, *computed}
    return found


def _copies(value: ir.Value) -> list[ir.Value]:
    found = [value]
    for each in found:
        readers = filter(only_moves, each.consumers())
        found += [y for node in readers for y in node.outputs if y not in found]
    return found


def share_state_ranges(graph: ir.Graph, ranges: Ranges) -> Ranges:
    """`ranges`, with one for all the carriers of each state."""
    ranges = dict(ranges)
    for state in states_of(graph):
        if names := [name for name in map(name_of, carriers(state)) if name in ranges]:
            lows, highs = zip(*(ranges[name] for name in names), strict=True)
            whole = min(lows), max(highs)
            ranges |= dict.fromkeys([*names, name_of(state.input)], whole)
    return ranges


def recurrent_qparams(graph: ir.Graph, ranges: Ranges) -> dict[ir.Value, QuantParams]:
    """A state that one result of a recurrent layer makes takes that layer's own format."""
    found = {}
    for state in states_of(graph):
        made = [x for x in carriers(state) if (node := x.producer()) and not only_moves(node)]
        layer = made[0].producer() if len(made) == 1 else None
        if layer and isinstance(op_of(layer), Recurrence):
            hidden, *cell = formats_of(layer, ranges).states
            is_cell = cell and made[0] is layer.outputs[2]
            found[state.input] = cell[0] if is_cell else hidden
    return found


def add_state_outputs(q: Quantizer, source: ir.Graph) -> None:
    """Each gets exactly the parameters of its input."""
    for x, y in states_of(source):
        mark_state(state := q.integer(x))
        value = requantized(q, y.producer() or x.consumers()[0], q.integer(y), qparams(state))
        q.builder.graph.outputs.append(q.builder.reshape(value, shape_of(value), always=True))
