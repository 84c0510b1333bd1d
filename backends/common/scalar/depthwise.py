"""Depthwise convolution: one channel of several neighbouring pixels at a time.

Their windows overlap, so each input is loaded once for all the sums that need it.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.common.im2col import Im2col
from capsc.backends.common.scalar.code_size import price
from capsc.backends.common.scalar.core import Core
from capsc.backends.common.scalar.pack import pack, pack_cycles
from capsc.backends.common.scalar.source import (
    CFunction,
    Finish,
    Lines,
    block,
    declared,
    function,
    pinned,
    repeated,
    value_type,
)
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_MOST_PIXELS = 8
_MOST_HELD_TAPS = 3
_OTHER_REGISTERS = 6
"""An input, and pointers to the inputs, the weights, the biases, the output and a loop's end."""


def depthwise(core: Core, layer: Layer, op: QConv, allowance: float) -> Variants:
    """`allowance` is in bytes of code."""
    im2col = Im2col(layer, op, depthwise=True)
    width = -(-im2col.output_width // im2col.phases)
    free = core.registers - _OTHER_REGISTERS - core.needs_product_register
    most = min(width, _MOST_PIXELS, free - min(op.window[1], _MOST_HELD_TAPS))

    def cost(tile: _Tile) -> tuple[float, float]:
        code = sum(replace(tile, pixels=n).code_cycles() for n in tile.sizes({width}))
        return price(core, layer.steps * im2col.phases * tile.row_cycles(width), code, allowance)

    shapes = [(pixels, loop) for pixels in range(1, most + 1) for loop in (None, 0, 1)]
    tile = min((_Tile(core, im2col, *shape) for shape in shapes), key=cost)

    def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
        product = _multiply(tile, set(im2col.counts(chunk))).define(ctx, "multiply")
        scales = np.stack([op.bias, Finish(op).multipliers], axis=1).astype(np.int32)
        taps = op.weights.transpose(0, 2, 1, 3) if tile.looped_axis == 1 else op.weights
        return pack(im2col).define(ctx, "pack"), product, [words(scales, taps)]

    return im2col.kernel(pack_cycles(core, im2col), cache(tile.row_cycles), routines)


@dataclass(frozen=True)
class _Tile:
    core: Core
    im2col: Im2col
    pixels: int
    looped_axis: int | None
    """The axis of the window that is a loop: 0 for its rows, 1 for its columns. Or neither."""

    @property
    def rounds(self) -> int:
        return 1 if self.looped_axis is None else self.im2col.op.window[self.looped_axis]

    @property
    def unrolled(self) -> tuple[int, int]:
        """The rows and columns of the window in one round."""
        rows, columns = self.im2col.op.window
        return (1 if self.looped_axis == 0 else rows, 1 if self.looped_axis == 1 else columns)

    def sizes(self, counts: set[int]) -> list[int]:
        """The pixels in each tile that calls with those counts need."""
        whole = [self.pixels] * (max(counts) >= self.pixels)
        return whole + sorted({count % self.pixels for count in counts} - {0})

    def held_taps(self) -> list[range]:
        """The window columns whose weights are in registers together."""
        columns = range(self.unrolled[1])
        return [columns[at : at + _MOST_HELD_TAPS] for at in columns[::_MOST_HELD_TAPS]]

    def uses(self, taps: range) -> dict[int, list[tuple[int, int]]]:
        """For each column of the buffer under those taps, the pixels and taps that read it."""
        found: dict[int, list[tuple[int, int]]] = {}
        for pixel in range(self.pixels):
            for tap in taps:
                found.setdefault(pixel * self.im2col.advance + tap, []).append((pixel, tap))
        return found

    def _round_cycles(self) -> float:
        core, (rows, columns) = self.core, self.unrolled
        loads = columns + sum(len(self.uses(taps)) for taps in self.held_taps())
        loop = (2 + core.branch) * (self.rounds > 1)
        return rows * (loads * core.load + columns * self.pixels * core.multiply_add) + loop

    def code_cycles(self) -> float:
        """Of running each instruction once. A channel has two loads and four pointers to move."""
        core = self.core
        channel = 2 * core.load + 4 + core.branch
        return self._round_cycles() + self.pixels * (1 + core.finish) + channel

    def row_cycles(self, pixels: int) -> float:
        def cycles(tile: _Tile) -> float:
            return tile.code_cycles() + (tile.rounds - 1) * tile._round_cycles()

        whole, rest = divmod(pixels, self.pixels)
        last = cycles(replace(self, pixels=rest)) if rest else 0
        return self.im2col.outputs * (whole * cycles(self) + last)


def _multiply(tile: _Tile, counts: set[int]) -> CFunction:
    im2col = tile.im2col
    body = ["const int8_t *window = input;", "int8_t *pixel = output;"]
    for pixels in tile.sizes(counts):
        lines = _channels(replace(tile, pixels=pixels))
        if pixels < tile.pixels:
            body += block(f"if (count == {pixels})", lines)
            continue
        lines += [f"count -= {pixels};"]
        lines += [f"window += {pixels * im2col.window_step};"]
        lines += [f"pixel += {pixels * im2col.output_step};"]
        body += block(f"while (count >= {pixels})", lines)
    purpose = (
        f"Computes `count` pixels of {im2col.describe()}, {tile.pixels} pixels of one channel at a "
        "time. The weights are each channel's bias and multiplier, and then each channel's taps."
    )
    return function("conv_multiply_fn", purpose, body)


def _channels(tile: _Tile) -> Lines:
    """Computes all channels of the tile at `window` and `pixel`."""
    im2col, op = tile.im2col, tile.im2col.op
    x_type, w_type, y_type = (
        value_type(8 * size)
        for size in (im2col.element_bytes, op.weights.itemsize, op.dtype.itemsize)
    )
    pixels, (rows, columns) = range(tile.pixels), tile.unrolled
    x_step = im2col.column if tile.looped_axis == 1 else im2col.inputs
    taps = [line for row in range(rows) for line in _window_row(tile, row)]
    steps = {"w": rows * columns} | ({"x": x_step} if tile.rounds > 1 else {})
    pitch = im2col.output_step * 8 // op.bits
    channel = [
        *declared("uint32_t", [f"s{p} = scales[0]" for p in pixels]),
        *declared("uint32_t", ["x0", *(f"w{n}" for n in range(min(columns, _MOST_HELD_TAPS)))]),
        f"const {x_type} *x = first;",
        *repeated(tile.rounds, taps, steps, w_type),
        "w0 = scales[1];",
        *(Finish(op).store(f"y[{p * pitch}]", f"s{p}", "w0") for p in pixels),
    ]
    return [
        "const uint32_t *scales = weights;",
        f"const {w_type} *w = (const {w_type} *)(scales + {2 * im2col.outputs});",
        f"const {x_type} *first = (const {x_type} *)window;",
        f"{y_type} *y = ({y_type} *)pixel;",
        *repeated(im2col.outputs, channel, {"scales": 2, "first": 1, "y": 1}, "uint32_t"),
    ]


def _window_row(tile: _Tile, row: int) -> Lines:
    im2col, lines = tile.im2col, []
    for taps in tile.held_taps():
        first = row * tile.unrolled[1]
        lines += [" ".join(f"w{n} = (uint32_t)w[{first + tap}];" for n, tap in enumerate(taps))]
        for column, uses in sorted(tile.uses(taps).items()):
            lines += [f"x0 = (uint32_t)x[{column * im2col.column + row * im2col.inputs}];"]
            lines += [" ".join(f"s{pixel} += x0 * w{tap - taps[0]};" for pixel, tap in uses)]
            lines += pinned(f"s{pixel}" for pixel, _ in uses)
    return lines
