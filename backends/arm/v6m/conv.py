"""Convolution with two MACs in each multiply, as `pairs` explains.

Two filters at a time are unpacked from flash into the scratch, after the im2col buffer, and then
run over every window. The routine reads the layer's sizes from the start of its weights, and enters
its unrolled loops part way. So layers share it, whatever their sizes.
"""

from dataclasses import replace

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.v6m import pack, pairs, rounding
from capsc.backends.arm.v6m.rounding import Rounding
from capsc.backends.arm.v6m.thumb1 import HIGH, STORES, Function
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_STEP = 4
"""The elements of a window that one step of either loop takes, for both filters."""
_STEP_BYTES, _WINDOW_STEP_BYTES = 16, 8
"""Of unpacked weights, and of the im2col buffer."""
_UNROLL, _UNPACK_UNROLL = 16, 4
_HEADER = (
    "filters",
    "unpacked bytes",
    "skipped steps",
    "window step",
    "window skip",
    "output step",
    "last column",
    "offset",
)

_X, _W, _SUMS = "r0", "r1", ("r2", "r3")
_INPUTS, _WEIGHTS = ("r4", "r5"), ("r6", "r7")
_FILTERS, _FILTERS_END, _ENTRY, _OUTPUT, _WINDOW_SKIP, _X_END = HIGH
_REGISTER_MAP = {
    _X: "the window, advancing; while unpacking, the weights in flash",
    _W: "the unpacked filters, advancing",
    " ".join(_SUMS): "the sum of each filter; while unpacking, masks",
    " ".join(_INPUTS): "two inputs each; while unpacking, weights",
    " ".join(_WEIGHTS): "two weights of each filter, then their products",
    _FILTERS: "the unpacked filters: two biases, the weights, and two multipliers",
    _FILTERS_END: "the end of their weights",
    _ENTRY: "where a window enters the unrolled loop",
    _OUTPUT: "this pixel's two results",
    _WINDOW_SKIP: "bytes from the end of one window to the start of the next",
    _X_END: "the window after the last",
}

_STEP_CYCLES = 21.5
"""Three LDM of two words, four times MULS, ASRS and ADCS, and a share of the loop."""
_UNPACK_CYCLES = 23
"""For a step: an LDM that waits for flash, 10 to unpack, an STM of four, a share of the loop."""
_WINDOW_CYCLES = 29
"""Loading two biases, entering and leaving the loop, two stores, and moving to the next pixel."""
_FILTERS_CYCLES = 80
"""Copying two biases and two multipliers, making the masks, and setting up both loops."""
_CALL_CYCLES = 110
"""Saving eight registers, and reading the header."""


def conv(layer: Layer, op: QConv) -> Variants:
    im2col = Im2col(layer, op, widens=True, column_multiple=2)
    if im2col.input_bytes > 1 or im2col.outputs < 2 or not pairs.can_pair(_weight_pairs(im2col)):
        return []
    finish, steps = Rounding.of_conv(op), _steps(im2col)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        return (
            pack.pack(im2col).define(ctx, "pack"),
            _multiply(op, finish).define(ctx, "multiply"),
            _weights(im2col, finish, chunk),
        )

    def cycles(count: int) -> float:
        window = steps * _STEP_CYCLES + _WINDOW_CYCLES + 2 * finish.cycles
        filters = _FILTERS_CYCLES + steps * _UNPACK_CYCLES + count * window
        return _CALL_CYCLES + len(_columns(im2col)) * filters

    unpacked = _STEP_BYTES * (steps + 1)  # biases and multipliers take as much as a step
    return [
        replace(each, id=f"pairs.{each.id}", scratch_bytes=each.scratch_bytes + unpacked)
        for each in im2col.kernel(pack.cycles(im2col), cycles, routines)
    ]


def _steps(im2col: Im2col) -> int:
    """The last step may run a word past the window, where the weights are 0."""
    return -(-im2col.depth // _STEP)


def _columns(im2col: Im2col) -> Array:
    """The first of each two filters. With an odd number, the last but one runs twice."""
    return np.minimum(np.arange(0, im2col.outputs, 2), im2col.outputs - 2)


def _weight_pairs(im2col: Im2col) -> Array:
    """[outputs, pairs, 2]"""
    filters = im2col.filters(pack.channel_order(im2col))
    return np.pad(filters, [(0, 0), (0, -im2col.depth % _STEP)]).reshape(len(filters), -1, 2)


def _weights(im2col: Im2col, finish: Rounding, chunk: int) -> list[Array]:
    """For each group: the header; then for each two filters, biases, weights and multipliers."""
    op, steps = im2col.op, _steps(im2col)
    header = {
        "filters": im2col.size(chunk),
        "unpacked bytes": steps * _STEP_BYTES,
        "skipped steps": -steps % _UNROLL,
        "window step": im2col.window_step,
        "window skip": im2col.window_step - steps * _WINDOW_STEP_BYTES,
        "output step": im2col.output_step,
        "last column": (im2col.outputs - 2) * op.bits // 8,
        "offset": finish.offset,
    }
    start = np.array([header[name] for name in _HEADER], np.int32)
    weights, groups = _weight_pairs(im2col), []
    for first in range(0, len(weights), im2col.outputs):
        both = first + _columns(im2col)[:, None] + [0, 1]
        interleaved = weights[both].swapaxes(1, 2).reshape(len(both), -1, 2)
        packed = pairs.packed(interleaved, op.weight_bits).view(np.int32)
        groups.append(words(start, np.hstack([op.bias[both], packed, op.multiplier[both]])))
    return groups


def _multiply(op: QConv, finish: Rounding) -> Routine:
    function_type, arguments = multiply_signature(in_place=False)
    purpose = (
        f"Multiplies the windows of an im2col buffer by {op.weight_bits}-bit filters, two MACs to"
        f" a MULS, for int{op.bits} results. The weights start with the layer's sizes."
    )
    f = Function(function_type, purpose, arguments, _REGISTER_MAP)
    unpacking, multiplying = f.label(), f.label()
    f.read_header(_HEADER, "r0", (*_INPUTS, *_WEIGHTS))
    f(f"str r0, {f.slot('weights')}", f"str r1, {f.slot('im2col')}", f"str r2, {f.slot('column')}")
    f(f"ldr r4, {f.slot('last column')}", "adds r4, r4, r2", f"str r4, {f.slot('last column')}")
    f(f"ldr r4, {f.slot('window step')}", "muls r4, r3", "adds r4, r4, r1", f"mov {_X_END}, r4")
    f(f"ldr r4, {f.slot('window skip')}", f"mov {_WINDOW_SKIP}, r4")
    f(f"ldr r4, {f.slot('filters')}", "adds r4, r4, r1", f"mov {_FILTERS}, r4", "adds r4, #8")
    f(f"ldr r5, {f.slot('unpacked bytes')}", "adds r4, r4, r5", f"mov {_FILTERS_END}, r4")
    f(f"ldr r4, {f.slot('skipped steps')}", f"movs r6, #{_UNPACK_UNROLL - 1}", "ands r6, r4")
    f.entry("r4", "r5", multiplying, f.step_bytes(lambda: _step(f)))
    f.entry("r6", "r5", unpacking, f.step_bytes(lambda: _unpack_step(f, op.weight_bits)))
    f(f"mov {_ENTRY}, r4", f"str r6, {f.slot('unpacking entry')}")
    with f.loop():
        _unpack(f, op.weight_bits, unpacking)
        _windows(f, finish, multiplying)
        f.comment("The next two filters, which end at the last")
        f(f"ldr r4, {f.slot('column')}", f"ldr r5, {f.slot('last column')}")
        f(f"adds r6, r4, #{2 * op.bits // 8}", "cmp r6, r5")
        with f.unless("ls"):
            f("movs r6, r5")
        f(f"str r6, {f.slot('column')}", "cmp r4, r5")
    return f.routine()


def _unpack(f: Function, bits: int, label: int) -> None:
    copy = (f"ldm {_X}!, {{r4, r5}}", f"stm {_W}!, {{r4, r5}}")
    f.comment("Unpack two filters")
    f(f"ldr {_X}, {f.slot('weights')}", f"mov {_W}, {_FILTERS}", *copy)
    pairs.set_masks(f, bits, *_SUMS)
    f(f"ldr r4, {f.slot('unpacking entry')}")
    f.start_unrolled(label, "r4")
    with f.loop():
        for _ in range(_UNPACK_UNROLL):
            _unpack_step(f, bits)
        f(f"cmp {_W}, {_FILTERS_END}")
    f(*copy, f"str {_X}, {f.slot('weights')}")


def _unpack_step(f: Function, bits: int) -> None:
    from_each_word = [_INPUTS, _WEIGHTS] if bits == 8 else [_INPUTS + _WEIGHTS]
    f(f"ldm {_X}!, {{{', '.join(registers[0] for registers in from_each_word)}}}")
    for registers in from_each_word:
        pairs.unpack(f, registers, bits, *_SUMS)
    f(f"stm {_W}!, {{{', '.join(_INPUTS + _WEIGHTS)}}}")


def _windows(f: Function, finish: Rounding, label: int) -> None:
    size = finish.op.bits // 8
    f.comment("Run them over each window")
    f(f"ldr {_X}, {f.slot('im2col')}", f"ldr r4, {f.slot('column')}", f"mov {_OUTPUT}, r4")
    with f.loop():
        f(f"mov {_W}, {_FILTERS}", f"ldm {_W}!, {{{', '.join(_SUMS)}}}")
        f.start_unrolled(label, _ENTRY)
        with f.loop():
            for _ in range(_UNROLL):
                _step(f)
            f(f"cmp {_W}, {_FILTERS_END}")
        f.comment("Requantize and store")
        f(f"mov r7, {_OUTPUT}")
        for n, total in enumerate(_SUMS):
            multiplier = rounding.halves_at(_W, 4 * n)
            finish.write(f, total, ("r4", "r5", "r6"), multiplier, f.slot("offset"))
            f(f"{STORES[size]} {total}, [r7, #{n * size}]")
        f(f"ldr r4, {f.slot('output step')}", f"add {_OUTPUT}, r4")
        f(f"add {_X}, {_WINDOW_SKIP}", f"cmp {_X}, {_X_END}")


def _step(f: Function) -> None:
    f(f"ldm {_X}!, {{{', '.join(_INPUTS)}}}")
    for x in _INPUTS:
        f(f"ldm {_W}!, {{{', '.join(_WEIGHTS)}}}")
        for total, w in zip(_SUMS, _WEIGHTS, strict=True):
            pairs.accumulate(f, total, w, x)
