"""Random layers of the general path. Each function adds one to a Graph."""

import math

import numpy as np

from capsc.ir.arithmetic import quantize_multipliers
from capsc.ir.graph import shape_of
from capsc.ir.ops import (
    QAdd,
    QArgMax,
    QAveragePool,
    QBinary,
    QConcat,
    QCopy,
    QCurve,
    QMaxPool,
    QReduce,
    QRequantize,
    QResample,
    QSoftmax,
    QTable,
)
from capsc.ir.ops.copy import positions
from capsc.ir.ops.resample import ONE
from support.layers import requantization
from support.seeds import pick


def some_shape(rng, image=False):
    sizes = [pick(rng, 1, 2, 3, 4, 5) for _ in range(2 if image else rng.integers(4))]
    return (*[1] * (image or pick(rng, 0, 1)), *sizes, pick(rng, 1, 2, 3, 4, 8, 9, 16, 37))


def some_input(rng, graph, shape, bits=None):
    """The tensor, its zero point, and the most that it can differ from that."""
    if (bits or pick(rng, 8, 16)) == 8:
        return graph.input(shape), int(rng.integers(-128, 128)), 255
    gain = pick(rng, 1, 37, 256, 256)
    return graph.input(shape, 16, gain), 0, 128 * gain


def finish(rng, spread):
    return requantization(rng, spread, 1, pick(rng, 8, 16))


def _operands(rng, graph, count, constant=False):
    """The inputs and the fields of a BroadcastOp, and the reach of each operand."""
    full = some_shape(rng, image=pick(rng, True, False))
    shapes = [tuple(pick(rng, size, size, 1) for size in full) for _ in range(count)]
    shapes = [pick(rng, full, shape) for shape in shapes]
    fields, reaches = {}, []
    if constant or (count == 2 and pick(rng, True, False, False)):
        fields["constant"] = rng.integers(-32767, 32768, shapes.pop()).astype(np.int16)
        reaches = [32767]
    inputs, zero_points, own = zip(*(some_input(rng, graph, each) for each in shapes), strict=True)
    return inputs, fields | {"input_zero_points": zero_points}, [*own, *reaches]


def binary(rng, graph):
    function = pick(rng, "add", "add", "mul", "mul", "div", "max", "min", "prelu")
    inputs, fields, (a, b) = _operands(rng, graph, 2, function == "prelu")
    weights, spread = {
        "mul": ((1, 1), a * b // 4),
        "div": ((2**30 // a, 1), 2**32 // b),
        "prelu": ((int(rng.integers(256, 32768)), 1), a << 14),
    }.get(function, ((2**29 // a, pick(rng, 1, -1) * (2**29 // b)), 2**29))
    op = QBinary(function=function, weights=weights, **fields, **finish(rng, spread))
    graph.add(op, *inputs)


def reduce(rng, graph):
    count = pick(rng, 1, 2)
    inputs, fields, reaches = _operands(rng, graph, count)
    axes = tuple(axis for axis in range(len(shape_of(inputs[0]))) if pick(rng, True, False))
    fold = pick(rng, "sum", "max", "min") if count == 1 else "sum"
    drop = int(rng.integers(math.prod(reaches).bit_length() // 2))
    spread = math.prod(reaches) * pick(rng, 1, 4) >> drop
    graph.add(QReduce(fold=fold, axes=axes, drop=drop, **fields, **finish(rng, spread)), *inputs)


def add(rng, graph):
    weights, shape = tuple(rng.integers(-16384, 16385, 2).tolist()), some_shape(rng)
    op = QAdd(weights=weights, bias=int(rng.integers(-99999, 99999)), **finish(rng, 1 << 21))
    graph.add(op, graph.input(shape), graph.input(shape))


def requantize(rng, graph):
    x, zero_point, reach = some_input(rng, graph, some_shape(rng))
    graph.add(QRequantize(input_zero_point=zero_point, **finish(rng, reach)), x)


def table(rng, graph):
    bits = pick(rng, 8, 16)
    entries = rng.integers(-(1 << bits - 1), 1 << bits - 1, 256).astype(f"int{bits}")
    graph.add(QTable(table=entries, bits=bits), graph.input(some_shape(rng)))


def curve(rng, graph):
    precision, bits = int(rng.integers(8)), pick(rng, 8, 16)
    whole = len(QCurve.knots(precision))
    first, last = pick(rng, (0, whole), sorted(rng.choice(whole, 2, replace=False).tolist()))
    op = QCurve(
        table=rng.integers(-32767, 32768, last - first).astype(np.int16),
        precision=precision,
        origin=whole // 2 - first,
        table_shift=6 if bits == 8 else 0,
        bits=bits,
    )
    graph.add(op, some_input(rng, graph, some_shape(rng), 16)[0])


def softmax(rng, graph):
    shape, log = (*some_shape(rng)[:-1], pick(rng, 1, 2, 3, 10, 32, 33, 70)), pick(rng, 0, 0, 1)
    x, _, reach = some_input(rng, graph, shape)
    slope = pick(rng, 1e-7, 0.3, 3, 3, 12, 12, 12, 5000) / reach * 2**16
    shift = 30 - math.frexp(slope)[1]
    size = pick(rng, shape[-1], shape[-1], math.prod(shape[-3:]))
    op = QSoftmax(
        size=size,
        slope=round(slope * 2**shift),
        slope_shift=shift,
        log=log,
        **finish(rng, 2**20 if log else 2**25 // size),
    )
    graph.add(op, x)


def argmax(rng, graph):
    shape = pick(rng, some_shape(rng), (1, 256))
    zero_point = -128 if shape[-1] > 128 else 0
    op = QArgMax(sign=pick(rng, 1, -1), last=pick(rng, 0, 1), zero_point=zero_point)
    graph.add(op, some_input(rng, graph, shape)[0])


def copy(rng, graph):
    shape, bits = some_shape(rng), pick(rng, 8, 16)
    cuts = (slice(None), slice(None), slice(None, None, -1), slice(None, None, 2), slice(-2, None))
    index = positions(shape)[tuple(pick(rng, *cuts) for _ in shape)]
    index = pick(rng, index, index.transpose(rng.permutation(len(shape))), np.stack([index] * 2))
    graph.add(QCopy.gathering(index, bits), graph.input(shape, bits))


def concat(rng, graph):
    shape, bits = some_shape(rng, image=pick(rng, True, False)), pick(rng, 8, 16)
    axis = int(rng.integers(len(shape)))
    sizes = [pick(rng, 1, 3, 4, 8, 21) for _ in range(pick(rng, 1, 2, 2, 4))]
    inputs = [graph.input((*shape[:axis], size, *shape[axis + 1 :]), bits) for size in sizes]
    graph.add(QConcat(axis=axis, bits=bits), *inputs)


def resample(rng, graph):
    shape, bits, step = some_shape(rng, image=True), pick(rng, 8, 16), pick(rng, 1, ONE)
    rows, columns = (
        rng.integers(-ONE // 4 // step, (size - 1) * ONE // step + 1, rng.integers(1, 9)) * step
        for size in shape[1:3]
    )
    op = QResample(
        rows=rows.astype(np.int32),
        columns=columns.astype(np.int32),
        fill=int(rng.integers(-128, 128)),
        bits=bits,
    )
    graph.add(op, graph.input(shape, bits))


def pool(rng, graph):
    size = tuple(pick(rng, 1, 2, 2, 3, 3, 7) for _ in range(2))
    window = {
        "size": size,
        "strides": tuple(rng.integers(1, 4, 2).tolist()),
        "dilations": pick(rng, (1, 1), (1, 1), (2, 1), (1, 3)),
        "pads": pick(rng, (0, 0, 0, 0), tuple(int(rng.integers(-1, n)) for n in size * 2)),
    }
    op = QMaxPool(**window)
    extent = [op.span(axis) + 2 + int(rng.integers(6)) for axis in (0, 1)]
    if pick(rng, True, False):
        taps, counted = math.prod(size), pick(rng, (), (0, 0, *extent))
        multiplier, shift = quantize_multipliers(
            0.9 / (np.arange(1, taps + 1) if counted else np.array([taps]))
        )
        fields = finish(rng, 1) | {"multiplier": multiplier, "shift": shift}
        zero_point = int(rng.integers(-128, 128))
        op = QAveragePool(**window, counted=counted, input_zero_point=zero_point, **fields)
    graph.add(op, graph.input((1, *extent, pick(rng, 1, 3, 4, 4, 6, 8, 17, 36))))


LAYERS = (
    add,
    argmax,
    binary,
    concat,
    copy,
    curve,
    pool,
    reduce,
    resample,
    requantize,
    softmax,
    table,
)
