"""How the direct convolution stores its filters, and how it stages them in RAM.

Filters go in groups, one for each lane of a tile. If the channels do not divide into groups, the
last group overlaps the one before it. A group's words are its biases, its multipliers, and the
weights of each step. A step is two neighbouring values of a window.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from capsc.backends.arm.dsp.pack import channel_order, copy_cycles, copy_words, widen
from capsc.backends.arm.thumb import LARGEST_OFFSET, Function
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.c_source import words
from capsc.ir.graph import Array

LOW_NIBBLES = "#0x0f0f0f0f"
NIBBLE_BIAS = 0x07070707
_LONGEST_CHAIN = 9
"""A loop's round holds whole chains, and longer ones would not fit a code cache of 1 KiB."""


class Coding(Enum):
    """What a word of weights holds."""

    PAIRS = auto()
    """A step of two channels, each halfword as 256·w1 + w0. One SMLAD takes the word as it is, and
    another its SXTB16, which is w0. Their difference is 256 times the sum for w1. This needs an
    int8 input, and no halfword below −32768."""
    NIBBLES = auto()
    """Two words of PAIRS with 4-bit weights. Adding 0x07070707 to each leaves every byte under 16.
    The carry between halfwords takes the place of a sixteenth level, so no weight may be −8."""
    BYTES = auto()
    """A step of two channels: bytes 0 and 2 for one, 1 and 3 for the next. Each takes an SXTB16."""
    WIDENED = auto()
    """A step of one channel, as BYTES are once staged."""
    HALFWORDS = auto()
    """A step of one channel with int16 weights, which SMLALD sums in 64 bits."""


_WHEN_STAGED = {Coding.NIBBLES: Coding.PAIRS, Coding.BYTES: Coding.WIDENED}
_CHANNELS_IN_WORD = {Coding.PAIRS: 2, Coding.NIBBLES: 4, Coding.BYTES: 2}


def pair_up(low: Array, high: Array) -> Array:
    """Two int8 weights in one halfword, as 256·high + low."""
    return (256 * high.astype(np.int32) + low).astype(np.int16)


def unpack_nibbles(f: Function, first: str, second: str, source: str) -> None:
    """From a word of NIBBLES to two words of PAIRS. `source` may be either of them."""
    shift, mask = f"lsr {second}, {source}, #4", f"and {first}, {source}, {LOW_NIBBLES}"
    f(*((shift, mask) if source == first else (mask, shift)))
    f(f"and {second}, {second}, {LOW_NIBBLES}")
    f(*(f"sub {each}, {each}, #{NIBBLE_BIAS:#010x}" for each in (first, second)))


@dataclass(frozen=True)
class Filters:
    im2col: Im2col

    @property
    def steps(self) -> int:
        return self.im2col.depth // 2

    @cached_property
    def chain(self) -> int:
        """How many steps in a row lie one pixel apart in the window.

        The second pixel's input in one of them is the first pixel's in the next, and stays loaded.
        """
        taps, rest = divmod(4 * self.steps, self.im2col.window_step)
        # A load beyond the reach of an offset takes an ADD. A chain can afford one, for its last.
        in_reach = (taps - 1) * self.im2col.window_step < LARGEST_OFFSET
        return taps if in_reach and not rest and taps <= _LONGEST_CHAIN else 1

    def input_offset(self, step: int) -> int:
        """The bytes from the start of a window to the values of `step`."""
        return 4 * (step // self.chain) + step % self.chain * self.im2col.window_step

    @cached_property
    def stored(self) -> Coding:
        op, outputs = self.im2col.op, self.im2col.outputs
        if op.weight_bits == 16:
            return Coding.HALFWORDS
        if self.im2col.input_bytes == 2 or outputs == 1:
            return Coding.BYTES
        if op.weight_bits == 4 and op.weights.min() > -8:
            return Coding.NIBBLES
        if op.weights.min() > -128:
            return Coding.PAIRS
        weights = op.weights[self._channels(2 if outputs == 2 else 4)]
        overflows = ((weights[:, :, 1::2] == -128) & (weights[:, :, 0::2] < 0)).any()
        return Coding.BYTES if overflows else Coding.PAIRS

    def coding(self, staged: bool) -> Coding:
        """What a tile reads."""
        return _WHEN_STAGED.get(self.stored, self.stored) if staged else self.stored

    @property
    def is_paired(self) -> bool:
        return self.stored in (Coding.PAIRS, Coding.NIBBLES)

    @cached_property
    def lanes(self) -> int:
        """The channels in a group. Unpaired, they are as few as need no more groups."""
        if self.is_paired:
            return 2 if self.im2col.outputs == 2 and self.stored is Coding.PAIRS else 4
        outputs, most = self.im2col.outputs, 2 if self.stored is Coding.HALFWORDS else 4
        return math.ceil(outputs / math.ceil(outputs / most))

    @property
    def groups(self) -> int:
        return -(-self.im2col.outputs // self.lanes)

    @cached_property
    def outgrows_pairing(self) -> bool:
        """Whether an odd lane's sum may pass 24 bits, and so must be set aside now and then."""
        if not self.is_paired:
            return False
        odd = self._channels(self.lanes)[..., 1::2]
        least, greatest = (each[odd] for each in self.im2col.op.sum_limits())
        return bool(least.min() < -(1 << 23) or greatest.max() >= 1 << 23)

    @property
    def ends_paired(self) -> bool:
        """Whether an odd lane ends as 256 times its sum, with its bias, plus the lane before it."""
        return self.is_paired and not self.outgrows_pairing

    @property
    def header_bytes(self) -> int:
        """The biases and the multipliers."""
        return 8 * self.lanes

    def step_words(self, staged: bool) -> int:
        stored = -(-self.lanes // _CHANNELS_IN_WORD.get(self.stored, 1))
        return stored if self.coding(staged) is self.stored else 2 * stored

    def group_bytes(self, staged: bool) -> int:
        return self.header_bytes + 4 * self.step_words(staged) * self.steps

    def pack(self) -> list[Array]:
        """The words of each of the layer's convolution groups."""
        im2col, channels = self.im2col, self._channels(self.lanes)
        filters = im2col.filters(channel_order(im2col.inputs, im2col.input_bytes))
        filters = np.pad(filters, [(0, 0), (0, im2col.depth - filters.shape[1])])
        order = [self.input_offset(step) // 4 for step in range(self.steps)]
        by_step = filters.reshape(len(filters), -1, 2)[:, order][channels].swapaxes(2, 3)
        bias = im2col.op.bias[channels].astype(np.int64)
        if self.ends_paired:
            bias[..., 1::2] = 256 * bias[..., 1::2] + bias[..., 0::2]
        parts = (bias.astype(np.int32), im2col.op.multiplier[channels], self._encode(by_step))
        groups = [words(part).reshape(*channels.shape[:2], -1) for part in parts]
        return list(np.concatenate(groups, 2).reshape(im2col.groups, -1))

    def stage(self, f: Function, source: str, target: str) -> None:
        """Copy a group to RAM, in the coding that is quickest to use. Both pointers advance."""
        header, weights = self.header_bytes // 4, self.step_words(False) * self.steps
        if self.coding(True) is self.stored:
            copy_words(f, source, target, header + weights)
            return
        copy_words(f, source, target, header)
        copy_words(f, source, target, weights, unpack_nibbles if self.is_paired else widen)

    @cached_property
    def staging_cycles(self) -> float:
        """For `stage`, if flash never waited."""
        expansion = {Coding.NIBBLES: 5, Coding.BYTES: 2}.get(self.stored, 0)
        weights = self.step_words(False) * self.steps
        return copy_cycles(self.header_bytes // 4) + copy_cycles(weights, expansion)

    def _encode(self, by_step: Array) -> Array:
        """`by_step` is [convolution group, group, step, lane, 2]."""
        if self.stored is Coding.HALFWORDS:
            return by_step
        by_step = np.pad(by_step, [(0, 0)] * 3 + [(0, self.lanes % 2), (0, 0)])
        low, high = by_step[..., 0::2, :], by_step[..., 1::2, :]
        halfwords = pair_up(low if self.is_paired else low.view(np.uint8), high)
        if self.stored is not Coding.NIBBLES:
            return halfwords
        both = (words(halfwords) + np.uint32(NIBBLE_BIAS)).reshape(-1, 2)
        return np.asarray(both[:, 0] | both[:, 1] << 4)

    def _channels(self, lanes: int) -> Array:
        """[convolution group, group, lane]: the output channel in each lane."""
        outputs = self.im2col.outputs
        starts = np.minimum(np.arange(0, outputs, lanes), max(outputs - lanes, 0))
        within = np.minimum(starts[:, None] + np.arange(lanes), outputs - 1)
        return np.asarray(within + outputs * np.arange(self.im2col.groups)[:, None, None])
