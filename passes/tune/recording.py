"""Running an integer graph that has state over samples that are steps of a recording.

The samples carry the float model's state, before and after each step. A *stretch* is samples of
which each goes on from the one before. It starts from the float state, and then keeps its own, so
that errors add up as they will on the target. Stretches run side by side, as one batch.
"""

from collections.abc import Mapping

import numpy as np
import onnx_ir as ir

from capsc.ir import reference
from capsc.ir.builder import qparams
from capsc.ir.graph import Array, name_of
from capsc.ir.state import port_outputs, states_of

_MOST_LAYER_STEPS = 20_000
"""Limits a stretch's length times the graph's nodes, as each call of NumPy takes its time."""


def follow(source: ir.Graph, integer: ir.Model, samples: Mapping[str, Array]) -> list[Array]:
    """The integers at each output port. `samples` has the inputs and outputs of `source`."""
    graph = integer.graph
    starts = _starts(source, samples, max(_MOST_LAYER_STEPS // len(graph), 1))
    fed = {name_of(x): qparams(x).quantize(samples[name_of(x)]) for x in graph.inputs}
    count, ports = len(starts), len(port_outputs(graph))
    results: dict[int, list[Array]] = {}
    at, carried = np.flatnonzero(starts), dict[str, Array]()
    evaluate = reference.prepared(integer)
    while len(at):
        outputs = evaluate({name: x[at] for name, x in fed.items()} | carried)
        results |= {int(step): [y[row] for y in outputs[:ports]] for row, step in enumerate(at)}
        goes_on = ~np.append(starts, True)[at + 1]
        pairs = zip(states_of(graph), outputs[ports:], strict=True)
        at, carried = at[goes_on] + 1, {name_of(x): y[goes_on] for (x, _), y in pairs}
    return [np.stack(each) for each in zip(*(results[step] for step in range(count)), strict=True)]


def _starts(source: ir.Graph, samples: Mapping[str, Array], longest: int) -> Array:
    """For each sample, whether it starts a stretch."""
    count = len(next(iter(samples.values())))
    starts = np.zeros(count, bool)
    for x, y in states_of(source):
        differs = samples[name_of(x)][1:] != samples[name_of(y)][:-1]
        starts[1:] |= differs.any(tuple(range(1, differs.ndim)))
    first = np.maximum.accumulate(np.arange(count) * starts)
    return np.asarray((np.arange(count) - first) % longest == 0)
