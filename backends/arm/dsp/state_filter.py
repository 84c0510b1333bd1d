"""A depthwise filter over a ring buffer, four channels at a time, with SMLABB and SMLATT.

The words of each group of channels are 4 biases, 4 weights for each tap, and 4 multipliers.
"""

import numpy as np

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.tiles import GROUP, W, X
from capsc.backends.arm.thumb import Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.state import call_filter
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array, dtype_of
from capsc.ir.ops import QStateFilter
from capsc.ir.plan import Layer, size_of

_OUTPUT, _END, _COUNT = "r2", "r3", "lr"
_SUMS, _INPUTS, _WEIGHTS = ("r4", "r5", "r6", "r7"), ("r8", "r9"), ("r10", "r11")
_MOST_UNROLLED = 4
"""Taps in one turn of the loop."""
_TAP_CYCLES, _GROUP_CYCLES = 16, 45
"""Two loads, 4 extensions, 4 products and 4 to step round the ring; 8 loads and 4 results."""


def state_filter(layer: Layer, op: QStateFilter) -> Variants:
    taps, channels = op.weights.shape
    frame = layer.input_shapes[0][-1]
    if any(count % GROUP for count in (channels, op.start, op.stride, frame)):  # whole words
        return []
    value_bytes = dtype_of(layer.inputs[0]).itemsize

    def emit(ctx: EmitContext) -> str:
        multiply = _routine(op, value_bytes, size_of(layer.inputs[0])).define(ctx, "multiply")
        return call_filter(ctx, op, multiply, _pack_weights(op, value_bytes))

    return [Variant(cycles=channels // GROUP * (taps * _TAP_CYCLES + _GROUP_CYCLES), emit=emit)]


def _pack_weights(op: QStateFilter, value_bytes: int) -> Array:
    """SXTB16 takes bytes 0 and 2 of a word, which must meet channels 0 and 1 of an int16 input."""
    order = [0, 1, 2, 3] if value_bytes == 1 else [0, 2, 1, 3]
    groups = np.arange(len(op.bias)).reshape(-1, GROUP)
    return np.concatenate(
        [words(op.bias[c], op.weights[:, c[order]], op.multiplier[c]) for c in groups]
    )


def _routine(op: QStateFilter, value_bytes: int, ring_bytes: int) -> Routine:
    taps, channels = op.weights.shape
    f = Function(
        "state_filter_fn",
        f"Computes {channels} channels of a depthwise filter of {taps} taps, with int{op.bits}"
        f" results. It reads int{8 * value_bytes} frames in a ring of {ring_bytes} bytes.",
        ("the packed weights", "the first tap", "the output", "the end of the ring"),
        {
            W: "the next word of the weights",
            X: "this group of channels in the current tap",
            _OUTPUT: "this group's results",
            _END: "the end of the ring",
            " ".join(_SUMS): "a sum for each channel",
            " ".join(_INPUTS): "two inputs each, and then multipliers",
            " ".join(_WEIGHTS): "two weights each, and then multipliers",
            "r12": "this group of channels in the first tap",
            _COUNT: "the turns that are left, and then the output's offset",
        },
    )
    f(f"mov r12, {X}")
    f.add(_COUNT, _OUTPUT, channels * op.bits // 8)
    f(f"str {_COUNT}, {f.slot('output end')}")
    group = f.place()
    f.comment("A group of channels: start from the biases, and accumulate")
    f(f"ldm {W}!, {{{', '.join(_SUMS)}}}", f"mov {X}, r12")
    turns, rest = divmod(taps, _MOST_UNROLLED)
    if turns:
        f.set(_COUNT, turns)
        again = f.place()
        for _ in range(_MOST_UNROLLED):
            _tap(f, op, value_bytes, ring_bytes)
        f(f"subs {_COUNT}, {_COUNT}, #1", f"bne {again}b")
    for tap in range(rest):
        _tap(f, op, value_bytes, ring_bytes, is_last=tap == rest - 1)
    _store(f, op)
    f.add("r12", "r12", GROUP * value_bytes)
    f(f"ldr {_COUNT}, {f.slot('output end')}", f"cmp {_OUTPUT}, {_COUNT}", f"bne {group}b")
    return f.routine()


def _tap(
    f: Function, op: QStateFilter, value_bytes: int, ring_bytes: int, is_last: bool = False
) -> None:
    f.load(zip(_INPUTS[:value_bytes], [(X, 0), (X, 4)], strict=False))
    f(f"ldr {_WEIGHTS[0]}, [{W}], #4")
    for even, odd in [_INPUTS, _WEIGHTS] if value_bytes == 1 else [_WEIGHTS]:
        f(f"sxtb16 {odd}, {even}, ror #8", f"sxtb16 {even}, {even}")
    lanes = [(0, 2), (1, 3)] if value_bytes == 1 else [(0, 1), (2, 3)]
    for x, w, channels in zip(_INPUTS, _WEIGHTS, lanes, strict=True):
        for mnemonic, channel in zip(("smlabb", "smlatt"), channels, strict=True):
            f(f"{mnemonic} {_SUMS[channel]}, {x}, {w}, {_SUMS[channel]}")
    if not is_last:
        f.add(X, X, op.stride * value_bytes)
        f(f"cmp {X}, {_END}")
        for line in f.aside(lambda: f.add(X, X, -ring_bytes)):
            f("it hs", line.replace("sub", "subhs", 1))


def _store(f: Function, op: QStateFilter) -> None:
    f.comment("Requantize and store")
    multipliers, size = (*_INPUTS, *_WEIGHTS), op.bits // 8
    f(f"ldm {W}!, {{{', '.join(multipliers)}}}")
    f.set(_COUNT, tiles.offset_of(op))
    for register, multiplier in zip(_SUMS, multipliers, strict=True):
        f(*[f"lsl {register}, {register}, #{op.shift}"] * (op.shift > 0))
        tiles.round_sum(f, op, register, multiplier, _COUNT)
        f(f"str{'bh'[size - 1]} {register}, [{_OUTPUT}], #{size}")


KERNEL = Kernel("dsp.state_filter", [QStateFilter], state_filter, ANY_WIDTH)
