"""Random layers that touch the state. Each function adds a state to a Graph, and its layers."""

import math

import numpy as np

from capsc.ir.graph import shape_of
from capsc.ir.ops import QCopy, QPushState, QReadState, QStateFilter, QWriteState
from capsc.ir.ops.copy import positions
from support import general
from support.layers import requantization
from support.seeds import pick


def _read(rng, graph, stored, bits):
    """Any box of it, with steps on the outer axes."""
    index = positions(shape_of(stored))
    for axis, size in enumerate(index.shape):
        first, step = int(rng.integers(size)) * pick(rng, 0, 1), pick(rng, 1, 1, 2)
        part = index.take(np.arange(first, size, 1 if axis == index.ndim - 1 else step), axis)
        index = part if QReadState.like(QCopy.gathering(part, bits)) else index
    graph.add(QReadState.like(QCopy.gathering(index, bits)), stored)


def _history(rng, graph, frame, axis, bits, most=7):
    """Returns the state and its update, which takes some frames of that shape."""
    count = pick(rng, 1, 1, 2, 3)
    shapes = [
        (*frame[:axis], n, *frame[axis:]) for n in (count + int(rng.integers(1, most)), count)
    ]
    op = QPushState(axis=axis, newest_first=pick(rng, 0, 1), bits=bits)
    return op, graph.state(shapes[0], bits, rng), graph.input(shapes[1], bits)


def reads(rng, graph):
    bits, frame = pick(rng, 8, 16), general.some_shape(rng)
    _read(
        rng,
        graph,
        graph.add(*_history(rng, graph, frame, int(rng.integers(len(frame))), bits)),
        bits,
    )


def pushes(rng, graph):
    """What was pushed shows in the next step."""
    bits, frame = pick(rng, 8, 16), general.some_shape(rng)
    op, state, frames = _history(rng, graph, frame, int(rng.integers(len(frame) + 1)), bits)
    _read(rng, graph, state, bits)
    graph.add(op, state, frames)


def writes(rng, graph):
    bits, shape = pick(rng, 8, 16), general.some_shape(rng)
    state, values = graph.state(shape, bits, rng), graph.input(shape, bits)
    _read(rng, graph, state, bits)
    graph.add(QWriteState(bits=bits), state, values)


def filters(rng, graph):
    bits, channels = pick(rng, 8, 16), pick(rng, 1, 3, 4, 8, 36, 300)
    first, frame = pick(rng, 0, 0, 4, 1), channels + pick(rng, 4, 4, 5)
    ring = graph.add(*_history(rng, graph, (1, 1, frame), 1, bits, most=20))
    frames, step = shape_of(ring)[1], pick(rng, 1, 1, 2)
    skipped = int(rng.integers(frames)) * pick(rng, 0, 1)
    taps = math.ceil((frames - skipped) / step)
    spread = 5000 * taps**0.5 * (256 if bits == 16 else 1)
    op = QStateFilter(
        weights=rng.integers(-128, 128, (taps, channels)).astype(np.int8),
        bias=rng.integers(-1000, 1000, channels).astype(np.int32),
        start=skipped * frame + first,
        stride=step * frame,
        **requantization(rng, spread, channels, pick(rng, 8, 16)),
    )
    graph.add(op, ring)
