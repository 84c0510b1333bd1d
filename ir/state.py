"""State: what a model keeps from one run to the next.

Every graph stays a pure function. A piece of state is one of its last inputs, which is marked as
such, and the output at the same place from the end, which is that input's value in the next run.
The other inputs and outputs are the ports. State starts as real zeros, unless it has been given
other values.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, dtype_of, name_of, shape_of
from capsc.ir.quantization import find_qparams

STATE_KEY = "ai.capsc.state"
"""In a model's metadata: a JSON list of {"input": name, "output": name}. Also the mark."""
_RESET_KEY = "ai.capsc.reset"
"""On an integer state that does not start as real zeros: its `reset_pattern`, as JSON."""

Tensors = dict[str, Array]


class State(NamedTuple):
    input: ir.Value
    output: ir.Value


def is_state(value: ir.Value) -> bool:
    """Whether it is an input that holds state."""
    return value.is_graph_input() and STATE_KEY in value.metadata_props


def states_of(graph: ir.Graph) -> list[State]:
    inputs = list(filter(is_state, graph.inputs))
    return list(map(State, inputs, list(graph.outputs)[len(graph.outputs) - len(inputs) :]))


def port_inputs(graph: ir.Graph) -> list[ir.Value]:
    return [value for value in graph.inputs if not is_state(value)]


def port_outputs(graph: ir.Graph) -> list[ir.Value]:
    return list(graph.outputs)[: len(graph.outputs) - len(states_of(graph))]


def mark_state(value: ir.Value) -> None:
    value.metadata_props[STATE_KEY] = "input"


def set_states(graph: ir.Graph, states: list[State]) -> None:
    """Make these the graph's states, in place of those that it has. Its ports stay."""
    inputs = [x for x in port_inputs(graph) if all(x is not each.input for each in states)]
    outputs = [y for y in port_outputs(graph) if all(y is not each.output for each in states)]
    for ends, values in (
        (graph.inputs, [*inputs, *(each.input for each in states)]),
        (graph.outputs, [*outputs, *(each.output for each in states)]),
    ):
        while ends:
            ends.pop()
        ends.extend(values)
    for each in states:
        mark_state(each.input)


def record_states(model: ir.Model) -> None:
    """List the pairs by name in the model's metadata, for whoever reads its file."""
    if states := states_of(model.graph):
        pairs = [{"input": name_of(x), "output": name_of(y)} for x, y in states]
        model.metadata_props[STATE_KEY] = json.dumps(pairs)
    else:
        model.metadata_props.pop(STATE_KEY, None)


def reset_value(state: ir.Value) -> Array:
    """What a float or an integer state starts as."""
    pattern, shape = reset_pattern(state), shape_of(state)
    return np.tile(pattern, math.prod(shape) // pattern.size).reshape(shape)


def reset_pattern(state: ir.Value) -> Array:
    """`reset_value` in short. The flat state has an equal part for each row, which repeats it."""
    if stored := state.metadata_props.get(_RESET_KEY):
        return np.array(json.loads(stored), dtype_of(state))
    params = find_qparams(state) if dtype_of(state).kind != "f" else None
    zero = np.zeros((1, 1), dtype_of(state))
    return params.quantize(zero) if params else zero


def set_reset_value(state: ir.Value, value: Array, axis: int) -> None:
    """Have an integer state start as `value`, which repeats along `axis`."""
    rows = value.reshape(math.prod(value.shape[:axis]), -1)
    rows = rows[:1] if (rows == rows[0]).all() else rows
    periods = (n for n in range(1, rows.shape[1] + 1) if rows.shape[1] % n == 0)
    period = next(n for n in periods if (rows[:, n:] == rows[:, :-n]).all())
    state.metadata_props[_RESET_KEY] = json.dumps(rows[:, :period].tolist())


class Stepper:
    """Runs a graph for one step of a recording after another, starting from reset.

    `run` maps the inputs to at least the states' outputs, all by name. If it is `batched`, its
    arrays have a leading axis, of size 1 here.
    """

    def __init__(
        self, graph: ir.Graph, run: Callable[[Tensors], Tensors], batched: bool = False
    ) -> None:
        states = states_of(graph)
        self._run, self._sources = run, {name_of(x): name_of(y) for x, y in states}
        self.state = {name_of(x): reset_value(x)[None if batched else ...] for x, _ in states}
        """What the next step starts from."""

    def __call__(self, ports: Mapping[str, Array]) -> Tensors:
        """The step's inputs and results. State that comes with `ports` overrides the stepper's."""
        feeds = self.state | dict(ports)
        known = feeds | self._run(feeds)
        self.state = {x: known[y] for x, y in self._sources.items()}
        return known
