"""Depthwise convolution: one channel at a time, with its weights in registers, over every window.

In the im2col buffer a window's taps lie one packed pixel apart. With int8 inputs, two taps share a
multiply, as `pairs` explains. The sizes lie before the weights, so layers whose windows and strides
are alike share the routine.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.v6m import pack, pairs, rounding
from capsc.backends.arm.v6m.rounding import Rounding
from capsc.backends.arm.v6m.thumb1 import HIGH, SIGNED_LOADS, STORES, Function
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_MOST_WORDS = 32
"""Of unpacked weights. This bounds the stack, and the size of the loop."""
_HEADER = ("channels left", "tap step", "window skip", "output step", "offset")
_X, _STEPS, _SUM, _OUTPUT = "r0", ("r1", "r2", "r3"), "r4", "r7"
*_HOMES, _OUTPUT_END = HIGH
_REGISTER_MAP = {
    _X: "one tap before the next three; between channels, the weights",
    " ".join(_STEPS): "bytes in one, two and three packed pixels",
    _SUM: "the sum",
    "r5 r6": "taps, weights and products",
    _OUTPUT: "this channel of the output, advancing",
    " ".join(_HOMES): "the channel's first weights; any others are on the stack",
    _OUTPUT_END: "this channel of the pixel after the last",
}

_PAIRED_TAP_CYCLES, _TAP_CYCLES = 5.4, 6
"""A load, a third of a move of the pointer, and half of 6 to join two taps, fetch their weights and
accumulate; or 3 or 4 to fetch one weight and accumulate."""
_RESULT_CYCLES = 13
"""Loading the bias, storing, moving both pointers on, and the loop."""
_CHANNEL_CYCLES, _UNPACK_CYCLES = 55, 3
"""Reading a bias and a multiplier from flash, making masks, and setting up the loop; and for each
weight."""
_CALL_CYCLES = 80
"""Saving eight registers, and reading the header."""


def depthwise(layer: Layer, op: QConv) -> Variants:
    im2col = Im2col(layer, op, depthwise=True)
    kernel = _Depthwise(im2col)
    if len(kernel.terms) > _MOST_WORDS:
        return []

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        multiply = kernel.multiply().define(ctx, "multiply")
        return pack.pack(im2col).define(ctx, "pack"), multiply, [kernel.weights()]

    variants = im2col.kernel(pack.cycles(im2col), kernel.cycles, routines)
    return [replace(each, id=f"depthwise.{each.id}") for each in variants]


@dataclass(frozen=True)
class _Depthwise:
    im2col: Im2col

    @cached_property
    def finish(self) -> Rounding:
        return Rounding.of_conv(self.im2col.op)

    @cached_property
    def filters(self) -> Array:
        """[channels, taps]"""
        return self.im2col.filters().reshape(-1, self.im2col.inputs).T

    @property
    def taps(self) -> int:
        return int(self.filters.shape[1])

    @cached_property
    def weight_pairs(self) -> Array:
        """[channels, pairs, 2], in whole words. An odd tap's weight is the second of its pair."""
        filters = np.insert(self.filters, [self.taps - 1] * (self.taps % 2), 0, axis=1)
        return np.pad(filters, [(0, 0), (0, -filters.shape[1] % 4)]).reshape(len(filters), -1, 2)

    @cached_property
    def is_paired(self) -> bool:
        return self.im2col.input_bytes == 1 and pairs.can_pair(self.weight_pairs)

    @property
    def terms(self) -> list[int]:
        """How many taps each multiply takes."""
        whole = self.taps // 2 if self.is_paired else 0
        return [2] * whole + [1] * (self.taps - 2 * whole)

    def cycles(self, count: int) -> float:
        tap = _PAIRED_TAP_CYCLES if self.is_paired else _TAP_CYCLES
        result = self.taps * tap + _RESULT_CYCLES + self.finish.cycles
        channel = _CHANNEL_CYCLES + self.taps * _UNPACK_CYCLES + count * result
        return _CALL_CYCLES + self.im2col.outputs * channel

    def weights(self) -> Array:
        """The header; then for each channel, the bias, the multiplier and the weights."""
        im2col, op = self.im2col, self.im2col.op
        tap_step = im2col.inputs * im2col.input_bytes
        header = {
            "channels left": im2col.outputs,
            "tap step": tap_step,
            "window skip": self._skipped_taps * tap_step,
            "output step": im2col.output_step,
            "offset": self.finish.offset,
        }
        if self.is_paired:
            packed = pairs.packed(self.weight_pairs, 8)
        else:
            packed = np.stack([words(each) for each in self.filters])
        records = np.column_stack([op.bias, op.multiplier, packed.view(np.int32)])
        return words(np.array([header[name] for name in _HEADER], np.int32), records)

    @property
    def _skipped_taps(self) -> int:
        """From where a window leaves the pointer to where the next one needs it."""
        passed = (self.taps - 1) // len(_STEPS) * len(_STEPS)
        return self.im2col.advance * self.im2col.op.window[0] - passed

    def multiply(self) -> Routine:
        op, (function_type, arguments) = self.im2col.op, multiply_signature(in_place=False)
        purpose = (
            f"Computes a {op.window[0]}x{op.window[1]} depthwise convolution of an im2col buffer,"
            f" for int{op.bits} results. The weights start with the layer's sizes."
        )
        f = Function(function_type, purpose, arguments, _REGISTER_MAP)
        homes = [*_HOMES, *(f.slot(f"weight {n}") for n in range(len(_HOMES), len(self.terms)))]
        multiplier = [f.slot("lower multiplier"), f.slot("upper multiplier")]
        f.read_header(_HEADER, "r0", ("r4", "r5", "r6"))
        f(f"str r0, {f.slot('weights')}", f"str r2, {f.slot('output')}")
        f(f"ldr r4, {f.slot('output step')}", "muls r4, r3", "adds r4, r4, r2")
        f(f"mov {_OUTPUT_END}, r4", f"ldr r4, {f.slot('tap step')}", "subs r1, r1, r4")
        f(f"str r1, {f.slot('input')}", "movs r1, r4", "adds r2, r1, r1", "adds r3, r2, r1")
        with f.counted("channels left", "r4"):
            f.comment("Unpack a channel's weights")
            f(f"ldr {_X}, {f.slot('weights')}", f"ldm {_X}!, {{r4, r5}}")
            f(f"str r4, {f.slot('bias')}")
            rounding.put_halves(f, "r5", multiplier, "r4")
            self._unpack(f, homes[: len(self.terms)])
            f(f"str {_X}, {f.slot('weights')}")
            self._start_channel(f)
            with f.loop():
                self._window(f, homes)
                self._store(f, multiplier)
            f(f"movs r4, #{op.bits // 8}", f"add {_OUTPUT_END}, r4")
        return f.routine()

    def _unpack(self, f: Function, homes: list[str]) -> None:
        if self.is_paired:
            pairs.set_masks(f, 8, "r6", "r7")
        bits = 8 * self.filters.itemsize
        per_word = 2 if self.is_paired else 32 // bits
        for first in range(0, len(homes), per_word):
            f(f"ldm {_X}!, {{r4}}")
            served = homes[first : first + per_word]
            if self.is_paired:
                pairs.unpack(f, ("r4", "r5")[: len(served)], 8, "r6", "r7")
            for n, home in enumerate(served):
                if not self.is_paired:
                    f(f"lsls r5, r4, #{32 - bits * (n + 1)}", f"asrs r5, r5, #{32 - bits}")
                f.put(f"r{4 + n}" if self.is_paired else "r5", home)

    def _start_channel(self, f: Function) -> None:
        f.comment("Run them over each window")
        sizes = self.im2col.input_bytes, self.im2col.op.bits // 8
        for pointer, slot, size in zip((_X, _OUTPUT), ("input", "output"), sizes, strict=True):
            f(f"ldr {pointer}, {f.slot(slot)}", f"adds r4, {pointer}, #{size}")
            f(f"str r4, {f.slot(slot)}")

    def _window(self, f: Function, homes: list[str]) -> None:
        taps = itertools.count()

        def load(register: str) -> None:
            rounds, place = divmod(next(taps), len(_STEPS))
            if rounds and not place:
                f(f"adds {_X}, {_X}, {_STEPS[-1]}")
            f(f"{SIGNED_LOADS[self.im2col.input_bytes]} {register}, [{_X}, {_STEPS[place]}]")

        f(f"ldr {_SUM}, {f.slot('bias')}")
        for count, home in zip(self.terms, homes, strict=False):
            load("r5")
            if count == 2:
                load("r6")
                f("lsls r6, r6, #16", "adds r5, r5, r6")
            f.get("r6", home)
            if count == 2:
                pairs.accumulate(f, _SUM, "r5", "r6")
            else:
                f("muls r5, r6", f"adds {_SUM}, {_SUM}, r5")
        skipped = self._skipped_taps
        if abs(skipped) > len(_STEPS):
            f(f"ldr r5, {f.slot('window skip')}", f"adds {_X}, {_X}, r5")
        elif skipped:
            f(f"{'adds' if skipped > 0 else 'subs'} {_X}, {_X}, {_STEPS[abs(skipped) - 1]}")

    def _store(self, f: Function, multiplier: list[str]) -> None:
        im2col, (one, two, three) = self.im2col, _STEPS
        spare = ("r5", "r6", one)
        self.finish.write(f, _SUM, spare, rounding.halves_in(multiplier), f.slot("offset"))
        f(f"subs {one}, {three}, {two}", f"{STORES[im2col.op.bits // 8]} {_SUM}, [{_OUTPUT}]")
        if im2col.output_step == im2col.inputs * im2col.input_bytes:
            f(f"adds {_OUTPUT}, {_OUTPUT}, {one}")
        else:
            f(f"ldr r5, {f.slot('output step')}", f"adds {_OUTPUT}, {_OUTPUT}, r5")
        f(f"cmp {_OUTPUT}, {_OUTPUT_END}")
