"""Random layers with int16 inputs, which reach both -32768 and 32767."""

import math
from dataclasses import replace

import numpy as np

from capsc.ir import ops
from capsc.ir.arithmetic import quantize_multipliers
from support.layers import mixable, pair, requantization
from support.seeds import pick

FULL_SCALE = 259
"""A gain that takes both ends of int8 beyond int16, and leaves low bits in between."""


def source(graph, shape):
    return graph.input(shape, 16, gain=FULL_SCALE)


def zero_point(rng):
    return pick(rng, 0, 0, -32768, 32767, int(rng.integers(-32768, 32768)))


def conv_of(rng, weights, bits=16, spare_drop=0, is_clamped=True, **geometry):
    """A layer with those weights, which drops `spare_drop` more bits than it must.

    Unless `is_clamped`, no input can take a result to the end of its range.
    """
    filters = weights.reshape(len(weights), -1).astype(np.float64)
    reach = 32768 * np.abs(filters).sum(1).max()
    spread = 25000 * np.linalg.norm(filters, axis=1).max() + 2
    spread = spread if is_clamped else 2 * reach
    for drop in range(32):
        size = max(int(spread) >> drop + spare_drop, 2)
        fields = requantization(rng, size, len(weights), bits)
        largest_bias = size // 2 if is_clamped else 100
        if (reach / 2**drop + largest_bias) * 2 ** fields["shift"] < 2**31:
            break
    if not is_clamped:
        fields |= {"low": -(1 << bits - 1), "high": (1 << bits - 1) - 1}
    return ops.QConv(
        weights=weights,
        bias=rng.integers(-largest_bias, largest_bias, len(weights)).astype(np.int32),
        input_bits=16,
        weight_bits=8 * weights.itemsize,
        drop=drop + spare_drop,
        **fields,
        **geometry,
    )


def random_weights(rng, shape, weight_bits=8):
    """Small, over the whole range, or all at its two ends."""
    top, dtype = 1 << weight_bits - 1, f"int{weight_bits}"
    largest = pick(rng, top, top, top // 64, 0)
    drawn = (
        rng.integers(-largest, largest, shape) if largest else rng.choice([-top, top - 1], shape)
    )
    return drawn.astype(dtype)


@mixable
def convs(rng, graph, kind="window", widest=72):
    """`kind` is "window", "pointwise", "dense" or "depthwise"."""
    channels = [n for n in (1, 2, 3, 4, 5, 6, 8, 10, 16, 19, 36, 72) if n <= widest]
    inputs, outputs, groups = pick(rng, *channels), pick(rng, *channels), pick(rng, 1, 1, 1, 2, 3)
    window = pick(rng, (3, 3), (1, 1), *(pair(rng, 1, 5) for _ in range(3)))
    geometry = {
        "strides": pick(rng, (1, 1), pair(rng, 1, 3)),
        "dilations": pick(rng, (1, 1), (1, 1), pair(rng, 1, 3)),
        "pads": pick(rng, (0, 0, 0, 0), (1, 1, 1, 1), pair(rng, -1, 3) + pair(rng, -1, 3)),
    }
    if kind == "depthwise":
        inputs, outputs, groups = 1, 1, inputs
    elif kind != "window":
        inputs = pick(rng, inputs, inputs, 8 * widest + inputs, 16 * widest + inputs)
        outputs = outputs if inputs <= widest else pick(rng, 1, 2, 3, 4, 6)
        window, geometry, groups = (1, 1), {}, 1
    op = conv_of(
        rng,
        random_weights(rng, (outputs * groups, *window, inputs), pick(rng, 8, 8, 16)),
        bits=pick(rng, 8, 16, 16),
        spare_drop=pick(rng, 0, 0, 0, 0, 1, 7),
        groups=groups,
        input_zero_point=zero_point(rng),
        **geometry,
    )
    extra = rng.integers([3, 11]).tolist()
    size = [max(op.span(a) - op.pads[a] - op.pads[a + 2], 2) + extra[a] for a in (0, 1)]
    size = (1, 1) if kind == "dense" else size
    return graph.add(op, source(graph, (1, *size, inputs * groups)))


def _average(rng, kind, window, counted=()):
    taps = math.prod(window["size"])
    bits, divisors = pick(rng, 8, 16), np.arange(1, taps + 1) if counted else np.array([taps])
    multiplier, shift = quantize_multipliers(0.45 * 2.0 ** (bits - 16) / divisors)
    fields = requantization(rng, 1, 1, bits) | {"multiplier": multiplier, "shift": shift}
    offset = zero_point(rng)
    if offset:  # it moves every result far to one side, where a clamp would hide them all
        fields |= {"zero_point": 0, "low": -(1 << bits - 1), "high": (1 << bits - 1) - 1}
    return kind(**window, counted=counted, input_zero_point=offset, **fields)


@mixable
def pools(rng, graph):
    size = pick(rng, (2, 2), pair(rng, 1, 4), pair(rng, 1, 9))
    window = {
        "size": size,
        "strides": pair(rng, 1, 3),
        "dilations": pick(rng, (1, 1), (1, 1), (1, 1), (2, 3)),
        "pads": pick(rng, (0, 0, 0, 0), tuple(int(rng.integers(-1, min(n, 3))) for n in size * 2)),
    }
    op = ops.QMaxPool(**window, bits=16)
    extent = [op.span(axis) + 2 + int(rng.integers(6)) for axis in (0, 1)]
    if pick(rng, False, True):
        op = _average(rng, ops.QAveragePool, window, pick(rng, (), (), (0, 0, *extent)))
    return graph.add(op, source(graph, (1, *extent, pick(rng, 1, 2, 3, 4, 6, 8, 17, 36))))


@mixable
def global_pools(rng, graph):
    """After a convolution, which hands it one row at a time."""
    window = {"size": (int(rng.integers(9, 13)), pick(rng, 1, 2, 7, 17, 48)), "strides": (2, 2)}
    op = ops.QRunningMaxPool(**window, bits=16)
    if pick(rng, False, True):
        op = _average(rng, ops.QRunningAveragePool, window)
    weights = random_weights(rng, (pick(rng, 4, 1, 6, 8, 19, 36), 1, 1, 2))
    conv = replace(conv_of(rng, weights), low=-32768, high=32767)
    image = (1, *np.add(window["size"], pair(rng, 0, 1)).tolist(), 2)
    return graph.add(op, graph.add(conv, source(graph, image)))


@mixable
def sums(rng, graph):
    weights = tuple(rng.integers(-16384, 16385, 2).tolist())
    fields = requantization(rng, 1 << 28, 1, pick(rng, 8, 16))
    op = ops.QAdd(weights=weights, bias=int(rng.integers(-(1 << 27), 1 << 27)), **fields)
    shape = pick(rng, (1, 1), (1, 3), (1, 8), (1, 29), (1, 3, 3, 4), (1, 2, 5, 8), (1, 3, 3, 3))
    return graph.add(op, source(graph, shape), source(graph, shape))


CONVS = convs() | convs() | convs("pointwise") | convs("dense") | convs("depthwise")
