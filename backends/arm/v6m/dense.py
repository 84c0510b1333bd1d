"""Dense layers, and any convolution that reads its weights from flash for each window.

A word holds one weight of each of several filters, made unsigned. None is ever masked out. With
b bits to a weight, let T[k] = Σ x·(word >> b·k), modulo 2^32. Filter k's sum is then
T[k] - 2^b·T[k + 1], less 2^(b-1)·Σ x. So a MAC is a shift, a multiply and an add, at any width of
input or weight. As in `conv`, the sizes lie before the weights, and layers share the routine.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.v6m import pack, rounding
from capsc.backends.arm.v6m.rounding import Rounding
from capsc.backends.arm.v6m.thumb1 import HIGH, SIGNED_LOADS, STORES, Function
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import nibbles, words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_UNROLL = 8
_HEADER = ("outputs", "window bytes", "skipped steps", "window step", "output step", "offset")
_W, _X, _INPUT, _PRODUCT, _WORDS = "r0", "r1", "r2", "r3", ("r4", "r5")
_SUMS = ("r6", "r7", *HIGH)
_TOTAL = _SUMS[-1]
_REGISTER_MAP = {
    _W: "the weights, advancing",
    _X: "the window, advancing; then the sums on the stack",
    _INPUT: "an input; then a sum",
    _PRODUCT: "a product",
    " ".join(_WORDS): "a weight of each filter of the tile",
    " ".join(_SUMS): "for each filter, the sum of inputs times its word shifted down to it; if no"
    " tile needs the last, it has the sum of the inputs",
}

_MAC_CYCLES, _INPUT_CYCLES = 3.1, 6
"""A shift, a multiply, an add and the wait for flash; for each tile, loading an input and a word
of weights, and a share of the loop."""
_TOTAL_CYCLES = 6
"""Adding one input to the window's total in a loop of its own: a load, an add, and the loop."""
_RESULT_CYCLES, _TILE_CYCLES, _WINDOW_CYCLES = 26, 40, 45
"""Separating a sum, loading its bias from flash, storing and looping; choosing and entering a
tile; and moving on to the next window."""
_CALL_CYCLES = 85
"""Saving eight registers, and reading the header."""


def dense(layer: Layer, op: QConv) -> Variants:
    im2col = Im2col(layer, op)
    kernel = _Dense(im2col)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        return (
            pack.pack(im2col).define(ctx, "pack"),
            kernel.multiply(in_place=False).define(ctx, "multiply"),
            kernel.weights(),
        )

    if op.is_pointwise:
        cycles = kernel.cycles(im2col.output_width)
        return im2col.in_place(cycles, lambda: (kernel.multiply(True), kernel.weights()[0]))
    variants = im2col.kernel(pack.cycles(im2col), kernel.cycles, routines)
    return [replace(each, id=f"shifts.{each.id}") for each in variants]


@dataclass(frozen=True)
class _Dense:
    im2col: Im2col

    @property
    def bits(self) -> int:
        """In a weight."""
        return self.im2col.op.weight_bits

    @cached_property
    def finish(self) -> Rounding:
        return Rounding.of_conv(self.im2col.op)

    @cached_property
    def tiles(self) -> list[int]:
        """How many filters each pass over a window takes: as many as fit two words, then fewer."""
        widest, outputs = min(len(_SUMS), 64 // self.bits), self.im2col.outputs
        return [widest] * (outputs // widest) + [n for n in (4, 2, 1) if outputs % widest & n]

    @property
    def totals_in_tiles(self) -> bool:
        """Whether every tile has a register to spare for Σ x."""
        return max(self.tiles) < len(_SUMS)

    def cycles(self, count: int) -> float:
        im2col, tiles = self.im2col, len(self.tiles)
        total = tiles if self.totals_in_tiles else _TOTAL_CYCLES
        each_input = im2col.outputs * _MAC_CYCLES + tiles * _INPUT_CYCLES + total
        results = im2col.outputs * (_RESULT_CYCLES + self.finish.cycles)
        window = im2col.depth * each_input + results + tiles * _TILE_CYCLES + _WINDOW_CYCLES
        return _CALL_CYCLES + count * window

    def weights(self) -> list[Array]:
        """For each group: the header; then for each tile, weights, and biases with multipliers."""
        im2col, op = self.im2col, self.im2col.op
        header = {
            "outputs": im2col.outputs,
            "window bytes": im2col.depth * im2col.input_bytes,
            "skipped steps": -im2col.depth % _UNROLL,
            "window step": im2col.window_step,
            "output step": im2col.output_step,
            "offset": self.finish.offset,
        }
        unsigned = im2col.filters().astype(np.int32) + (1 << self.bits - 1)
        groups = []
        for channels in np.split(np.arange(len(unsigned)), im2col.groups):
            parts = [np.array([header[name] for name in _HEADER], np.int32)]
            for tile in np.split(channels, np.cumsum(self.tiles)[:-1]):
                fields = nibbles(unsigned[tile].T, 1) if self.bits == 4 else unsigned[tile].T
                parts.append(fields.astype(f"uint{max(self.bits, 8)}"))
                parts.append(np.stack([op.bias[tile], op.multiplier[tile]], 1))
            groups.append(words(*parts))
        return groups

    def multiply(self, in_place: bool) -> Routine:
        function_type, arguments = multiply_signature(in_place)
        purpose = (
            f"Multiplies windows of int{8 * self.im2col.input_bytes} by {self.bits}-bit filters in"
            f" flash, for int{self.im2col.op.bits} results. The weights start with the layer's"
            " sizes."
        )
        f = Function(function_type, purpose, arguments, _REGISTER_MAP)
        f.read_header(_HEADER, "r0", ("r4", "r5", "r6"))
        for n, name in enumerate(("weights", "window", "pixel", "pixels left")):
            f(f"str r{n}, {f.slot(name)}")
        with f.counted("pixels left", "r2"):
            self._start_window(f)
            with f.loop():
                self._any_tile(f)
                self._store(f)
                f(f"ldr r2, {f.slot('outputs left')}", "cmp r2, #0")
            for pointer, step in (("window", "window step"), ("pixel", "output step")):
                f(f"ldr r2, {f.slot(pointer)}", f"ldr r3, {f.slot(step)}", "adds r2, r2, r3")
                f(f"str r2, {f.slot(pointer)}")
        return f.routine()

    def _start_window(self, f: Function) -> None:
        f(f"ldr {_X}, {f.slot('window')}", f"ldr r2, {f.slot('window bytes')}")
        f(f"adds r3, {_X}, r2", f"str r3, {f.slot('window end')}")
        if not self.totals_in_tiles:
            size = self.im2col.input_bytes
            f.comment("Add up the window, to take away what made the weights unsigned")
            f("movs r4, #0")
            with f.loop():  # this ADD leaves the flags
                f(f"subs r2, #{size}", f"{SIGNED_LOADS[size]} r3, [{_X}, r2]", "add r4, r3")
            f(f"str r4, {f.slot('total')}")
        f(f"ldr r2, {f.slot('outputs')}", f"str r2, {f.slot('outputs left')}")
        f(f"ldr r2, {f.slot('pixel')}", f"str r2, {f.slot('output')}")
        f(f"ldr {_W}, {f.slot('weights')}")

    def _any_tile(self, f: Function) -> None:
        """Leave the sums of the widest tile that fits on the stack, and their bytes in r3."""
        *wider, narrowest = dict.fromkeys(self.tiles)
        done = f.label()
        f(f"ldr {_X}, {f.slot('window')}", f"ldr r4, {f.slot('skipped steps')}")
        f(*[f"subs {_X}, {_X}, r4"] * self.im2col.input_bytes, f"ldr r2, {f.slot('outputs left')}")
        for filters in wider:
            narrower = f.label()
            f(f"cmp r2, #{filters}")
            with f.unless("hs"):
                f(f"b {narrower}f")
            self._tile(f, filters)
            f(f"b {done}f")
            f.place(narrower)
        self._tile(f, narrowest)
        f.place(done)

    def _tile(self, f: Function, filters: int) -> None:
        label, sums, per_word = f.label(), _SUMS[:filters], 32 // self.bits
        f.comment(f"A tile of {filters} filters")
        f(f"subs r2, #{filters}", f"str r2, {f.slot('outputs left')}")
        f.entry("r4", "r5", label, f.step_bytes(lambda: self._step(f, filters, 0)))
        first, *others = (*sums, *[_TOTAL] * self.totals_in_tiles)
        f(f"movs {first}, #0", *(f"mov {register}, {first}" for register in others))
        f.start_unrolled(label, "r4")
        with f.loop():
            for step in range(_UNROLL):
                self._step(f, filters, step)
            f(f"adds {_X}, #{_UNROLL * self.im2col.input_bytes}")
            f(f"ldr r3, {f.slot('window end')}", f"cmp {_X}, r3")
        f.array("sum", max(self.tiles))
        for n, total in enumerate(sums):
            f(f"mov r2, {total}")
            if n + 1 < filters and (n + 1) % per_word:
                f(f"mov r3, {sums[n + 1]}", f"lsls r3, r3, #{self.bits}", "subs r2, r2, r3")
            f(f"str r2, {f.slot(f'sum {n}')}")
        if filters * self.bits < 32:
            f(f"adds {_W}, #3", f"lsrs {_W}, {_W}, #2", f"lsls {_W}, {_W}, #2")
        f(f"movs r3, #{4 * filters}")

    def _step(self, f: Function, filters: int, step: int) -> None:
        size, per_word = self.im2col.input_bytes, 32 // self.bits
        weight_bytes = max(filters * self.bits // 8, 1)
        f(f"movs {_INPUT}, #{step * size}", f"{SIGNED_LOADS[size]} {_INPUT}, [{_X}, {_INPUT}]")
        if self.totals_in_tiles:
            f(f"add {_TOTAL}, {_INPUT}")
        if weight_bytes < 4:
            load = "ldrb" if weight_bytes == 1 else "ldrh"
            f(f"{load} {_WORDS[0]}, [{_W}]", f"adds {_W}, #{weight_bytes}")
        else:
            f(f"ldm {_W}!, {{{', '.join(_WORDS[: weight_bytes // 4])}}}")
        for n in reversed(range(filters)):
            word, shift = _WORDS[n // per_word], n % per_word * self.bits
            if shift:
                f(f"lsrs {_PRODUCT}, {word}, #{shift}")
            product = _PRODUCT if shift else word
            f(f"muls {product}, {_INPUT}", f"add {_SUMS[n]}, {product}")

    def _store(self, f: Function) -> None:
        size = self.im2col.op.bits // 8
        f.comment("Requantize and store")
        f(f"add {_X}, sp, {f.array('sum', max(self.tiles))}", f"add r3, {_X}", "mov r12, r3")
        f.get("r6", _TOTAL if self.totals_in_tiles else f.slot("total"))
        f(f"lsls r6, r6, #{self.bits - 1}", f"ldr r7, {f.slot('output')}")
        with f.loop():
            f(f"ldm {_X}!, {{r2}}", f"ldr r3, [{_W}]", "adds r2, r2, r3", "subs r2, r2, r6")
            multiplier = rounding.halves_at(_W, 4)
            self.finish.write(f, "r2", ("r3", "r4", "r5"), multiplier, f.slot("offset"))
            f(f"{STORES[size]} r2, [r7]", f"adds r7, #{size}", f"adds {_W}, #8", f"cmp {_X}, r12")
        f(f"str r7, {f.slot('output')}")
