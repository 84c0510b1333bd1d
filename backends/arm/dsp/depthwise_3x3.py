"""3x3 depthwise convolution in five multiplies a result, with a channel's weights in registers.

A word of channels at a time, the three input rows are first transposed into one plane for each
channel. There, two neighbouring columns are three words of int16 pairs: each column's upper two
rows, and the bottom row of both. The values are centred, so padding needs no multiply. A channel
then goes along its plane, and holds only the sums of the windows that are still open.

A channel's words are 3 pairs from the upper rows, 2 from the bottom row, its bias and its
multiplier. They are read from flash once for a whole row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.depthwise_rows import RowCost, by_rows, padding_bytes, window_function
from capsc.backends.arm.thumb import LARGEST_OFFSET, LOOP_BYTES, Function
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_PLANE, _OUTPUT, _BOTTOM = "r0", "r1", "r6"
_SUMS = ("r2", "r3", "r4", "r5")
_UPPER_TAPS, _BOTTOM_TAPS, _BIAS, _MULTIPLIER = ("r7", "r8", "r9"), ("r10", "r11"), "r12", "lr"
_CHANNEL_WORDS = (*_UPPER_TAPS, *_BOTTOM_TAPS, _BIAS, _MULTIPLIER)
_ROWS, _CENTRE, _PAIRS_LEFT = ("r1", "r2", "r3"), "r12", "lr"
_REGISTER_MAP = {
    _PLANE: "the planes",
    _OUTPUT: "this channel of the output; while transposing, with r2 and r3, the input rows",
    " ".join(_SUMS): "upper rows of columns, and the sums of open windows",
    _BOTTOM: "the bottom row of two columns; then the output offset",
    " ".join(_UPPER_TAPS): "the upper rows' weights; r4-r10 hold inputs while transposing",
    " ".join(_BOTTOM_TAPS): "the bottom row's weights 0 and 1, and 1 and 2",
    _BIAS: "the bias; while transposing, minus the input's zero point",
    _MULTIPLIER: "the multiplier; while transposing, pairs of columns left",
}
_PAIR_BYTES = 12
_UNROLLS = (2, 4, 6)
"""Pairs of columns in a round. The registers of the sums repeat every two."""
_BRANCH_CYCLES = 2
"""More for a branch that is taken."""
_LOAD_MULTIPLE_CYCLES = 7
"""More for the LDM of a channel's words than for one instruction."""


def depthwise_3x3(layer: Layer, op: QConv, target: Target) -> Variants:
    """A dual-issue core gains nothing: it does the direct kernel's loads beside its multiplies."""
    if not op.is_depthwise or op.window != (3, 3) or target.dual_issue:
        return []
    if op.dilations[1] > 1 or op.strides[1] > 2 or max(op.pads[1::2]) > 2:
        return []
    if op.input_bits == 16 and op.input_zero_point:  # centred values would outgrow int16
        return []
    ways = [_Row(layer, op, unroll) for unroll in _UNROLLS]
    if not ways[0].is_addressable:
        return []
    planes = len(ways[0].lanes) * ways[0].plane_bytes
    fitting = (way for way in ways if way.cost.code_bytes < LOOP_BYTES)
    variants = [by_rows(layer, op, target, "planes", way, planes) for way in fitting]
    return sorted(variants, key=lambda variant: variant.cycles)[:1]


class _Pair(NamedTuple):
    """The work on two columns."""

    loads: tuple[str, ...]
    multiplies: tuple[str, ...]
    finished: tuple[str, ...]
    """The registers of the next output pixels."""


@dataclass(frozen=True)
class _Row:
    layer: Layer
    op: QConv
    unroll: int

    @property
    def channels(self) -> int:
        return len(self.op.weights)

    @property
    def pixel_bytes(self) -> int:
        return self.channels * self.op.input_dtype.itemsize

    @property
    def lanes(self) -> range:
        """The channels in a word of the input."""
        return range(4 // self.op.input_dtype.itemsize)

    @property
    def width(self) -> int:
        return shape_of(self.layer.output)[2]

    @cached_property
    def columns(self) -> range:
        """The input columns under some window."""
        end = (self.width - 1) * self.op.strides[1] - self.op.pads[1] + 3
        return range(max(-self.op.pads[1], 0), min(end, self.layer.input_shapes[0][2]))

    @property
    def plane_bytes(self) -> int:
        return len(self.columns) // 2 * _PAIR_BYTES + len(self.columns) % 2 * 8

    @property
    def is_addressable(self) -> bool:
        farthest = max(self.pixel_bytes, len(self.lanes) * self.plane_bytes)
        return self.pixel_bytes % 4 == 0 and farthest <= LARGEST_OFFSET and len(self.columns) > 0

    @property
    def cost(self) -> RowCost:
        return self._code[1]

    def routine(self) -> Routine:
        return self._code[0].routine()

    @property
    def channel_bytes(self) -> int:
        return 4 * len(_CHANNEL_WORDS)

    def pack_weights(self) -> Array:
        op, taps = self.op, self.op.weights[..., 0].astype(np.int16)
        pairs = np.concatenate([taps[:, :2].swapaxes(1, 2), taps[:, 2, [[0, 1], [1, 2]]]], 1)
        bias = (op.bias + op.input_zero_point * taps.sum((1, 2), np.int64)).astype(np.int32)
        parts = (words(part).reshape(self.channels, -1) for part in (pairs, bias, op.multiplier))
        return np.concatenate(list(parts), 1).ravel()

    @cached_property
    def pairs(self) -> list[_Pair]:
        """A window that starts at a column takes over that column's register for its sum."""
        stride, left, pairs = self.op.strides[1], self.op.pads[1], []
        held: dict[int, str] = {}
        for first in self.columns[::2]:
            columns = range(first, min(first + 2, self.columns.stop))
            free = [register for register in _SUMS if register not in held.values()]
            upper = {column: free.pop(0) for column in columns}
            multiplies, finished = [], []
            lowest = max(-(-(first + left - 2) // stride), 0)
            for pixel in range(lowest, min((columns[-1] + left) // stride + 1, self.width)):
                start, so_far = pixel * stride - left, held.get(pixel, _BIAS)
                if pixel not in held:
                    held[pixel] = upper.get(start) or free.pop(0)
                taps = {column - start: column for column in columns if 0 <= column - start < 3}
                products = [("smlad", _UPPER_TAPS[tap], upper[c]) for tap, c in taps.items()]
                for mnemonic, weights, x in (*products, _bottom_product(taps, first)):
                    multiplies.append(f"{mnemonic} {held[pixel]}, {weights}, {x}, {so_far}")
                    so_far = held[pixel]
                if min(start + 3, self.columns.stop) <= columns.stop:
                    finished.append(held.pop(pixel))
            pairs.append(_Pair((*upper.values(), _BOTTOM), tuple(multiplies), tuple(finished)))
        return pairs

    @cached_property
    def _code(self) -> tuple[Function, RowCost]:
        f = window_function(
            self.op,
            f"It transposes {len(self.lanes)} channels at a time to planes in the scratch, and then"
            " slides each channel's weights along its plane.",
            _REGISTER_MAP,
        )
        cost = RowCost(weight_reads=1)
        self._save_arguments(f)
        cost.count(f, 1)
        groups = self.pixel_bytes // 4
        group = f.place()
        self._transpose(f, cost, groups)
        f.comment("For each of those channels, two columns at a time")
        f(f"ldr {_PLANE}, {f.slot('planes')}", f"ldr {_OUTPUT}, {f.slot('output')}")
        f(f"ldr r2, {f.slot('weights')}")
        cost.count(f, groups)
        channel = f.place()
        f(f"ldm r2!, {{{', '.join(_CHANNEL_WORDS)}}}")
        f(f"str r2, {f.slot('weights')}")
        self._slide(f, cost)
        f(f"ldr r2, {f.slot('weights')}", f"ldr r3, {f.slot('planes end')}")
        f(f"cmp {_PLANE}, r3", f"bne {channel}b")
        cost.count(f, self.channels, _LOAD_MULTIPLE_CYCLES + _BRANCH_CYCLES)
        f(f"str {_OUTPUT}, {f.slot('output')}", f"ldr r3, {f.slot('weights end')}")
        f("cmp r2, r3", f"bne {group}b")
        cost.count(f, groups, _BRANCH_CYCLES)
        cost.code_bytes = f.code_bytes
        return f, cost

    def _save_arguments(self, f: Function) -> None:
        f(f"str r0, {f.slot('weights')}", f"str r2, {f.slot('output')}")
        f.add("r0", "r0", self.channels * self.channel_bytes)
        f(f"str r0, {f.slot('weights end')}", "ldm r1, {r0, r1, r2, r3}")
        for row in range(3):
            f.add(f"r{row}", f"r{row}", self.columns.start * self.pixel_bytes)
            f(f"str r{row}, {f.slot(f'row {row}')}")
        f.add("r3", "r3", padding_bytes(self.layer, self.op))
        f(f"str r3, {f.slot('planes')}")
        f.add("r3", "r3", len(self.lanes) * self.plane_bytes)
        f(f"str r3, {f.slot('planes end')}")

    def _transpose(self, f: Function, cost: RowCost, groups: int) -> None:
        f.comment("Transpose a word of channels to their planes")
        f(f"ldr {_PLANE}, {f.slot('planes')}")
        f(*(f"ldr {row}, {f.slot(f'row {n}')}" for n, row in enumerate(_ROWS)))
        for n, row in enumerate(_ROWS):
            f(f"adds r4, {row}, #4", f"str r4, {f.slot(f'row {n}')}")
        if len(self.lanes) == 4:
            f.set(_CENTRE, (-self.op.input_zero_point & 0xFFFF) * 0x10001)
        pairs, odd = divmod(len(self.columns), 2)
        if pairs:
            f.set(_PAIRS_LEFT, pairs)
            cost.count(f, groups)
            again = f.place()
            self._transpose_columns(f, 2)
            for row in _ROWS:
                f.add(row, row, 2 * self.pixel_bytes)
            f(f"adds {_PLANE}, {_PLANE}, #{_PAIR_BYTES}")
            f(f"subs {_PAIRS_LEFT}, {_PAIRS_LEFT}, #1", f"bne {again}b")
            cost.count(f, groups * pairs, _BRANCH_CYCLES)
        if odd:
            self._transpose_columns(f, 1)

    def _transpose_columns(self, f: Function, count: int) -> None:
        upper, bottom = [("r4", "r5"), ("r6", "r7")][:count], ("r8", "r9")[:count]
        for column, registers in enumerate(upper):
            rows = zip((*registers, bottom[column]), _ROWS, strict=True)
            f.load((register, (row, column * self.pixel_bytes)) for register, row in rows)
        for word, (low, high) in enumerate([*upper, (bottom[0], bottom[-1])]):
            f(f"pkhbt r10, {low}, {high}, lsl #16", f"pkhtb {high}, {high}, {low}, asr #16")
            planes = iter(range(4 * word, 4 * self.plane_bytes, self.plane_bytes))
            for halves in ("r10", high):
                if len(self.lanes) == 2:
                    f(f"str {halves}, [{_PLANE}, #{next(planes)}]")
                    continue
                for rotation in ("", ", ror #8"):
                    f(f"sxtab16 r4, {_CENTRE}, {halves}{rotation}")
                    f(f"str r4, [{_PLANE}, #{next(planes)}]")

    def _slide(self, f: Function, cost: RowCost) -> None:
        """One channel. It leaves the pointers at the next."""
        pairs, body = self.pairs, self.pairs[1 : 1 + self.unroll]
        rounds = 0
        while body and pairs[1 + rounds * self.unroll :][: self.unroll] == body:
            rounds += 1
        pixel_step = self.channels * self.op.bits // 8
        looped = 0
        if rounds > 1:
            looped, rest = rounds * self.unroll, pairs[1 + rounds * self.unroll :]
            stored = self._pairs(f, pairs[:1], 0, 0)
            f.add(_BOTTOM, _PLANE, looped * _PAIR_BYTES)
            f(f"str {_BOTTOM}, {f.slot('rounds end')}")
            cost.count(f, self.channels)
            again = f.place()
            end = self._pairs(f, body, _PAIR_BYTES, stored)
            f.add(_OUTPUT, _OUTPUT, end - stored)
            f(f"adds {_PLANE}, {_PLANE}, #{self.unroll * _PAIR_BYTES}")
            f(f"ldr {_BOTTOM}, {f.slot('rounds end')}", f"cmp {_PLANE}, {_BOTTOM}", f"bne {again}b")
            cost.count(f, self.channels * rounds, _BRANCH_CYCLES)
            moved = self._pairs(f, rest, _PAIR_BYTES, stored)
        else:
            moved = self._pairs(f, pairs, 0, 0)
        f.add(_OUTPUT, _OUTPUT, moved - self.width * pixel_step + self.op.bits // 8)
        f.add(_PLANE, _PLANE, self.plane_bytes - looped * _PAIR_BYTES)

    def _pairs(self, f: Function, pairs: list[_Pair], plane: int, output: int) -> int:
        """Read and write from those offsets on. Returns the offset of the next output pixel."""
        op, offset = self.op, tiles.offset_of(self.op)
        for number, pair in enumerate(pairs):
            at = plane + number * _PAIR_BYTES
            f.load((register, (_PLANE, at + 4 * n)) for n, register in enumerate(pair.loads))
            f(*pair.multiplies)
            if pair.finished and offset:
                f.set(_BOTTOM, offset)
            for register in pair.finished:
                f(*[f"lsl {register}, {register}, #{op.shift}"] * (op.shift > 0))
                tiles.round_sum(f, op, register, _MULTIPLIER, _BOTTOM if offset else None)
                if output > LARGEST_OFFSET:
                    f.add(_OUTPUT, _OUTPUT, output)
                    output = 0
                f(f"str{'b' if op.bits == 8 else 'h'} {register}, [{_OUTPUT}, #{output}]")
                output += self.channels * op.bits // 8
        return output


def _bottom_product(taps: dict[int, int], first: int) -> tuple[str, str, str]:
    """The multiply for those taps' columns, in the pair that starts at column `first`."""
    tap = min(taps)
    if len(taps) == 2:
        return "smlad", _BOTTOM_TAPS[tap], _BOTTOM
    halves = "bt"[tap > 0] + "bt"[taps[tap] - first]
    return f"smla{halves}", _BOTTOM_TAPS[tap // 2], _BOTTOM
