"""Random conversions at typed ports. Each function adds one to a Graph."""

import math

import numpy as np

from capsc.ir.ops import QLookUp, QNormalize, QToFloat
from capsc.ir.ops.conversions import FIXED_LIMIT
from capsc.ir.ports import FLOAT_PORT, PORT_TYPES
from support.general import some_input, some_shape
from support.seeds import pick


def _channels(rng, shape):
    """How many there are, and their `repeat`: all alike, or along any one axis."""
    axis = pick(rng, None, len(shape) - 1, len(shape) - 1, int(rng.integers(len(shape))))
    return (1, 1) if axis is None else (shape[axis], math.prod(shape[axis + 1 :]))


def look_up(rng, graph):
    frame = (1, pick(rng, 1, 3), pick(rng, 1, 4, 9, 16, 23), pick(rng, 1, 2, 3, 4))
    shape, bits = pick(rng, frame, some_shape(rng)), pick(rng, 8, 8, 16)
    count, repeat = _channels(rng, shape)
    tables = rng.integers(-(1 << bits - 1), 1 << bits - 1, (count, 256)).astype(f"int{bits}")
    if bits == 8 and pick(rng, True, False, False):
        tables[:] = np.arange(-128, 128)
    x = graph.builder.input("x", shape, PORT_TYPES[pick(rng, "int8", "uint8")])
    graph.add(QLookUp(channels=tables, repeat=repeat, bits=bits), x)


def normalize(rng, graph):
    shape, bits = some_shape(rng, image=pick(rng, True, False)), pick(rng, 8, 16)
    (count, repeat), port = _channels(rng, shape), PORT_TYPES[pick(rng, *PORT_TYPES)]
    usual = 22 if port.kind == "float" else 29 - port.bits
    rows = [
        [
            pick(rng, usual, usual, usual - 6, usual + 9, -40, -110, 45, 150),
            pick(rng, 0, int(rng.integers(-(1 << 24), 1 << 24)), FIXED_LIMIT, -FIXED_LIMIT),
            pick(rng, 1, -1) * pick(rng, *[int(rng.integers(1 << bits - 4))] * 4, FIXED_LIMIT, 0),
            pick(rng, 0, int(rng.integers(-100, 100))),
        ]
        for _ in range(count)
    ]
    op = QNormalize(channels=np.array(rows, np.int32), repeat=repeat, bits=bits)
    graph.add(op, graph.builder.input("x", shape, port))


def to_float(rng, graph):
    shape = some_shape(rng, image=pick(rng, True, False))
    (count, repeat), (x, zero_point, _) = _channels(rng, shape), some_input(rng, graph, shape)

    def term():
        size = pick(rng, 0, FIXED_LIMIT, *rng.integers(1 << rng.integers(31, size=4)).tolist())
        return pick(rng, 1, -1) * size

    rows = [[pick(rng, *QToFloat.EXPONENTS, -30, 0), term(), term()] for _ in range(count)]
    op = QToFloat(channels=np.array(rows, np.int32), repeat=repeat, input_zero_point=zero_point)
    graph.builder.add(op, [x], FLOAT_PORT, "QToFloat")
