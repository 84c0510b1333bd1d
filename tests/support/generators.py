"""For each integer op, the generator of random layers that tests its kernels.

A generator adds the layer under test last, and draws every width of input that the op has.
"""

import math

import numpy as np

from capsc.ir import ops
from support import conversions, general, layers, layers_16bit, nests, recurrent, state
from support.seeds import pick


def lengths(rng, graph):
    size, epsilon = pick(rng, 1, 2, 5, 16, 300), pick(rng, 0, 7, 1 << 40)
    spread = 40000 * size**0.5 + epsilon**0.5
    op = ops.QLength(size=size, epsilon=epsilon, **general.finish(rng, spread))
    graph.add(op, graph.input((1, pick(rng, 1, 9), size), 16))


def selections(rng, graph):
    count, size = pick(rng, 1, 2, 8, 9, 33, 70), pick(rng, 1, 4, 5, 8)
    kept = rng.random(count) < pick(rng, 0.1, 0.6, 1)
    kept[rng.integers(count)] = True
    graph.add(ops.QSelect(kept=kept, size=size), graph.input((1, count, size)))


def global_pools(rng, graph, running=True):
    """After a convolution, which hands it one row at a time."""
    size = (int(rng.integers(9, 13)), pick(rng, 1, 2, 7, 17, 48, 101))
    channels, unread = pick(rng, 4, 1, 8, 19, 132), layers.pair(rng, 0, 1)
    window = {"size": size, "strides": (2, 2)}
    if pick(rng, False, True):
        op = (ops.QRunningMaxPool if running else ops.QMaxPool)(**window)
    else:
        fields = general.finish(rng, 128 * math.prod(size)) | {"input_zero_point": -7}
        op = (ops.QRunningAveragePool if running else ops.QAveragePool)(**window, **fields)
    conv, image = layers.conv(rng, 2, channels, (1, 1)), (1, *np.add(size, unread).tolist(), 2)
    graph.add(op, graph.add(conv, graph.input(image)))


_CONVS = layers.convs() | layers.convs() | layers.convs(weight_bits=4)
_CONVS |= layers.convs(depthwise=True) | layers.denses()
_CONVS |= layers_16bit.CONVS
_POOLS = layers.pools() | general.pool | layers_16bit.pools()

GENERATORS = {
    ops.QAdd: layers.sums() | general.add | layers_16bit.sums(),
    ops.QArgMax: general.argmax,
    ops.QAveragePool: _POOLS,
    ops.QBinary: general.binary,
    ops.QConcat: general.concat,
    ops.QConv: _CONVS,
    ops.QCopy: general.copy,
    ops.QCurve: general.curve,
    ops.QLength: lengths,
    ops.QLookUp: conversions.look_up,
    ops.QMaxPool: _POOLS,
    ops.QNormalize: conversions.normalize,
    ops.QRecurrent: recurrent.layer,
    ops.QNest: nests.programs,
    ops.QReduce: general.reduce,
    ops.QRequantize: general.requantize,
    ops.QResample: general.resample,
    ops.QRouting: layers.routings() | layers.routings() | layers.routings(weight_bits=4),
    ops.QRunningAveragePool: layers_16bit.global_pools() | global_pools,
    ops.QRunningMaxPool: layers_16bit.global_pools() | global_pools,
    ops.QSelect: selections,
    ops.QSoftmax: general.softmax,
    ops.QSquash: layers.squashes(),
    ops.QPushState: state.pushes,
    ops.QReadState: state.reads,
    ops.QStateFilter: state.filters,
    ops.QWriteState: state.writes,
    ops.QTable: general.table,
    ops.QToFloat: conversions.to_float,
}
