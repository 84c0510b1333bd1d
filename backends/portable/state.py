"""Reading and writing the state."""

import math
from typing import NamedTuple

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.common.state import call_filter, ring_field
from capsc.backends.emit.c_source import Field, words
from capsc.backends.emit.context import EmitContext
from capsc.ir.ops import QPushState, QReadState, QStateFilter, QWriteState
from capsc.ir.plan import Layer, size_of

_RUN_CYCLES = 50
"""Finding where a run lies in the ring, and calling the copy."""
_BYTE_CYCLES = 1
"""Four loads, four stores and the loop take about 16 cycles for 16 bytes."""
_MAC_CYCLES, _RESULT_CYCLES = 9, 60
"""Two strided loads, a multiply-add and the loop; starting both loops, and requantizing."""


class _Runs(NamedTuple):
    """The fields of a `capsc_state` that say which bytes of the ring it copies."""

    run_bytes: int
    start: int = 0
    counts: tuple[int, ...] = (1, 1)
    strides: tuple[int, ...] = (0, 0)
    advance: int = 0


def read(layer: Layer, op: QReadState) -> Variants:
    size = op.bits // 8
    strides = tuple(stride * size for stride in op.strides[:2])
    runs = _Runs(op.extents[2] * size, op.start * size, op.extents[:2], strides)
    return _transfer(layer, "read", runs)


def write(layer: Layer, op: QWriteState) -> Variants:
    return _transfer(layer, "write", _Runs(size_of(layer.output)))


def push(layer: Layer, op: QPushState) -> Variants:
    """Rotating by the new frames moves each old one along. The new ones go in the gaps."""
    count = math.prod(layer.input_shapes[0][: op.axis])
    stride, run = (size_of(value) // count for value in layer.inputs)
    start, advance = (0, stride * count - run) if op.newest_first else (stride - run, run)
    return _transfer(layer, "write", _Runs(run, start, (1, count), (0, stride), advance))


def _transfer(layer: Layer, function: str, runs: _Runs) -> Variants:
    def emit(ctx: EmitContext) -> str:
        in_arena = layer.output if function == "read" else layer.inputs[1]
        fields: dict[str, Field] = {
            "ring": ring_field(ctx),
            "advance": runs.advance,
            "arena": ctx.offset(in_arena),
            "start": runs.start,
            "run_bytes": runs.run_bytes,
            "counts": "{{{}, {}}}".format(*runs.counts),
            "strides": "{{{}, {}}}".format(*runs.strides),
        }
        return f"capsc_state_{function}(&{ctx.define('state', fields)}, arena, state);"

    cycles = math.prod(runs.counts) * (_RUN_CYCLES + _BYTE_CYCLES * runs.run_bytes)
    return [Variant(cycles=cycles, emit=emit)]


def state_filter(layer: Layer, op: QStateFilter) -> Variants:
    def emit(ctx: EmitContext) -> str:
        weights = words(op.bias, op.multiplier, op.weights)
        return call_filter(ctx, op, "capsc_state_filter_multiply", weights)

    cycles = _MAC_CYCLES * op.weights.size + _RESULT_CYCLES * len(op.bias)
    return [Variant(cycles=cycles, emit=emit)]


KERNELS = [
    Kernel("portable.state_filter", [QStateFilter], state_filter, ANY_WIDTH),
    Kernel("portable.push_state", [QPushState], push, ANY_WIDTH),
    Kernel("portable.read_state", [QReadState], read, ANY_WIDTH),
    Kernel("portable.write_state", [QWriteState], write, ANY_WIDTH),
]
