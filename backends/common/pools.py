"""What the kernels for pooling and sums share, on any target."""

import itertools
import math
from collections.abc import Callable

from capsc.backends.api import Variant, Variants
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import dtype_of, shape_of
from capsc.ir.ops import (
    PoolOp,
    QAveragePool,
    QMaxPool,
    QRunningAveragePool,
    QRunningMaxPool,
    RunningPoolOp,
)
from capsc.ir.plan import Layer, size_of

POOLS = (QAveragePool, QMaxPool, QRunningAveragePool, QRunningMaxPool)
_MOST_RUNS = 7
"""Each run of `column_runs` gets its own loop, so this bounds the size of the code."""
_ROW_CYCLES = 70
"""The C round one row: about 40 for two calls that save registers, and 30 to find the rows."""
_WINDOW_ROW_CYCLES = _ROW_CYCLES + 10
"""The same, and cutting the window at the top and bottom of the image."""
_FOLD_EXTRA_VALUES = 2
"""Loading and storing a channel's result so far costs as much as two more values in the row."""
_AVERAGE_CYCLES = 20
"""Requantizing one sum in C: a load, a 64-bit multiply, a clamp and a store."""

PAIR_ARGUMENTS = ("the output row", "the row of a", "the row of b")
WINDOW_ARGUMENTS = (
    "the output row",
    "the first input row under the window",
    "the number of input rows under the window, at least 1",
    "the end of the input's line buffer",
)
FOLD_ARGUMENTS = ("each channel's maximum or int32 sum so far", "the input row")


def width_suffix(layer: Layer) -> str:
    """What ends the names of the C module and functions for the width of the layer's input."""
    return "_16bit" if dtype_of(layer.inputs[0]).itemsize == 2 else ""


def describe(layer: Layer, op: PoolOp) -> str:
    """The layer's sizes, for the header of a routine."""
    _, _, width, channels = layer.input_shapes[0]
    kind = "average" if isinstance(op, QAveragePool) else "max"
    window = "x".join(map(str, op.size))
    return f"a {window} {kind} pool over rows of {width} pixels of {channels} channels"


def column_runs(layer: Layer, op: PoolOp) -> list[list[range]]:
    """The input columns of each output pixel, in runs that one loop can serve."""
    width = layer.input_shapes[0][2]
    starts = (x * op.strides[1] - op.pads[1] for x in range(shape_of(layer.output)[2]))
    columns = (range(max(x, 0), min(x + op.window[1], width)) for x in starts)
    whole = itertools.groupby(columns, lambda each: len(each) == op.window[1] or each)
    return [list(run) for _, run in whole]


def is_regular(layer: Layer, op: PoolOp) -> bool:
    """Whether every window touches the image, with one divisor and few kinds of edge."""
    is_cut = isinstance(op, QAveragePool) and (max(op.pads) > 0 or op.counted)
    return not is_cut and has_plain_edges(layer, op)


def has_plain_edges(layer: Layer, op: PoolOp) -> bool:
    """Like `is_regular`, but an average may overlap padding, and count only the image's taps."""
    if isinstance(op, QAveragePool) and op.counted not in ((), (0, 0, *layer.input_shapes[0][1:3])):
        return False
    touches = all(pad < op.window[n % 2] for n, pad in enumerate(op.pads))
    return touches and op.dilations == (1, 1) and len(column_runs(layer, op)) <= _MOST_RUNS


def window_kernel(
    layer: Layer, op: PoolOp, output_cycles: float, body: Callable[[int], Routine]
) -> Variants:
    """`body` writes a `rows_window_fn`, given the bytes of the input's line buffer, or 0."""

    def emit(ctx: EmitContext) -> str:
        x = layer.inputs[0]
        held = ctx.plan.buffer(x).size
        window = body(held if held < size_of(x) else 0)
        fields: dict[str, Field] = {
            "output": ctx.buffer(layer.output),
            "a": ctx.buffer(x),
            "window": window.define(ctx, "pool"),
            "height": shape_of(x)[1],
            "window_height": op.window[0],
            "stride": op.strides[0],
            "top": op.pads[0],
        }
        return ctx.call("rows", fields)

    cycles = math.prod(shape_of(layer.output)) * output_cycles + _WINDOW_ROW_CYCLES * layer.steps
    return [Variant(cycles=round(cycles), emit=emit)]


def pair_kernel(layer: Layer, value_cycles: float, body: Callable[[], Routine]) -> Variants:
    """`body` writes a `capsc_rows_pair_fn`. A layer with one input gets its row as both a and b."""

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "output": ctx.buffer(layer.output),
            "a": ctx.buffer(layer.inputs[0]),
            "b": ctx.buffer(layer.inputs[-1]),
            "pair": body().define(ctx, "add"),
        }
        return ctx.call("rows", fields)

    cycles = math.prod(shape_of(layer.output)) * value_cycles + _ROW_CYCLES * layer.steps
    return [Variant(cycles=round(cycles), emit=emit)]


def running_kernel(
    layer: Layer, op: RunningPoolOp, value_cycles: float, body: Callable[[], Routine] | None = None
) -> Variants:
    """`body` writes a `capsc_running_fold_fn`. Without it, the portable one serves."""
    channels, is_average = layer.input_shapes[0][3], isinstance(op, QAveragePool)

    def emit(ctx: EmitContext) -> str:
        suffix = width_suffix(layer)
        ctx.use(f"running{suffix}")
        fold = f"capsc_running_fold_{'sum' if is_average else 'max'}{suffix}"
        fields: dict[str, Field] = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.offset(layer.output),
            "fold": body().define(ctx, "fold") if body else fold,
            "height": op.size[0],
            "width": op.size[1],
            "channels": channels,
        }
        if isinstance(op, QAveragePool):
            fields["sums"] = ctx.plan.accumulators[layer].offset
            fields["first_sum"] = -op.input_zero_point * math.prod(op.size)
            fields["multiplier"] = op.multiplier.item()
            fields["requantization"] = requantization(op)
        return ctx.call("running", fields, "average" if is_average else f"max{suffix}")

    values = op.size[0] * (op.size[1] + _FOLD_EXTRA_VALUES)
    cycles = channels * (values * value_cycles + _AVERAGE_CYCLES * is_average)
    return [Variant(cycles=round(cycles) + _ROW_CYCLES * layer.steps, emit=emit)]
