"""What convolutions of all kinds share: staging, and the loops round a tile.

A `capsc_conv_multiply_fn` takes the output channels a block at a time, and for each block the
pixels two at a time. Its weights lie in the order in which they are read.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common.im2col import Im2col
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array

WEIGHTS, INPUTS, OUTPUT = "r3", ("r1", "r7"), "r5"
_LEFT = "r11"


@dataclass(frozen=True)
class SlackStrip(Im2col):
    slack: int = 0
    """Bytes that a whole vector reads past the last window. They do not reach a result."""

    def size(self, chunk: int) -> int:
        return super().size(chunk) + self.slack


@dataclass(frozen=True)
class Moves:
    """How far each pointer is from where it began, when a tile is done."""

    weights: int
    inputs: int
    output: int


class Tiles(ABC):
    LANES: ClassVar[int]
    """Channels in a block."""
    PAIR_COUNTER: ClassVar[str]

    def __init__(self, im2col: Im2col) -> None:
        self.im2col, self.op, self.f = im2col, im2col.op, VectorFunction()
        self.blocks = -(-im2col.outputs // self.LANES)
        self.ragged = im2col.outputs % self.LANES != 0
        """Whether stores are masked, for the sake of the last block."""

    @property
    @abstractmethod
    def tile_weight_bytes(self) -> int:
        """Of a block's weights, those that `tile` reads."""

    @abstractmethod
    def pack(self) -> list[Array]:
        """The weights of each group."""

    @abstractmethod
    def cycles(self, pixels: int) -> float:
        """Of a tile, roughly."""

    @abstractmethod
    def tile(self, pixels: int, moves: Moves) -> None:
        """One block of one or two pixels."""

    @abstractmethod
    def begin(self) -> None:
        """Set up what all blocks share. r0 is free."""

    @abstractmethod
    def begin_block(self) -> None:
        """Read what the tiles of a block share."""

    def kernel(self) -> Variants:
        def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
            stage = ctx.routine("stage", "capsc_conv_stage_fn", _stage(self.im2col))
            body = self.text(set(self.im2col.counts(chunk)))
            return stage, ctx.routine("multiply", "capsc_conv_multiply_fn", body), self.pack()

        return self.im2col.kernel(2 + 4 * -(-self.im2col.inputs // 16), self.strip_cycles, routines)

    def strip_cycles(self, count: int) -> float:
        return self.blocks * (18 + count // 2 * self.cycles(2) + count % 2 * self.cycles(1))

    def in_blocks(self, array: Array) -> Array:
        """[groups · outputs, ...] to [groups, blocks, LANES, ...], padded with zeros."""
        grouped = array.reshape(self.im2col.groups, self.im2col.outputs, -1)
        padded = np.pad(grouped, [(0, 0), (0, -self.im2col.outputs % self.LANES), (0, 0)])
        return padded.reshape(self.im2col.groups, self.blocks, self.LANES, -1)

    def text(self, counts: set[int]) -> str:
        """A `capsc_conv_multiply_fn` for strips of those lengths."""
        f = self.f = VectorFunction()
        if counts == {1}:
            f(f"mov {WEIGHTS}, r0", f"mov {OUTPUT}, r2")
        else:
            f(f"str r1, {f.slot('inputs')}", f"str r2, {f.slot('output')}")
            f(f"str r3, {f.slot('count')}", f"mov {WEIGHTS}, r0")
        self.begin()
        f.set(_LEFT, self.im2col.outputs)
        block = f.place()
        if self.ragged:
            f(f"vctp.{128 // self.LANES} {_LEFT}")
        self.begin_block()
        onward = Moves(
            self.tile_weight_bytes,
            self.LANES * self.im2col.depthwise,
            self.LANES * self.op.bits // 8,
        )
        if counts == {1}:
            self.tile(1, onward)
        else:
            self._block(counts, onward)
        f(f"subs {_LEFT}, {_LEFT}, #{self.LANES}", f"bgt {block}b")
        return f.text()

    def _block(self, counts: set[int], onward: Moves) -> None:
        f, im2col = self.f, self.im2col
        f(f"str {_LEFT}, {f.slot('left')}")
        for register, slot, step in (
            (INPUTS[0], "inputs", onward.inputs),
            (OUTPUT, "output", onward.output),
        ):
            f(f"ldr {register}, {f.slot(slot)}")
            if step:
                f(f"add r0, {register}, #{step}", f"str r0, {f.slot(slot)}")
        single, done, pairs = f.label(), f.label(), self.PAIR_COUNTER
        f(
            f"ldr r0, {f.slot('count')}",
            f"lsrs {pairs}, r0, #1",
            *[f"beq {single}f"] * (1 in counts),
        )
        f.add(INPUTS[1], INPUTS[0], im2col.window_step)
        with f.loop(pairs, pairs):
            self.tile(2, Moves(0, 2 * im2col.window_step, 2 * im2col.output_step))
        f.place(single)
        if any(count % 2 for count in counts):
            f(f"ldr r0, {f.slot('count')}", "lsls r0, r0, #31", f"beq {done}f")
            self.tile(1, Moves(0, 0, 0))
            f.place(done)
        f.add(WEIGHTS, WEIGHTS, onward.weights)
        f(f"ldr {_LEFT}, {f.slot('left')}")


def as_words(*parts: Array) -> list[Array]:
    """Each group's blocks, as the bytes of `parts` in turn. Parts are [groups, blocks, ...]."""
    little = [np.ascontiguousarray(part, part.dtype.newbyteorder("<")) for part in parts]
    data = np.concatenate([p.reshape(*p.shape[:2], -1).view(np.uint8) for p in little], axis=2)
    return [group.ravel().view("<u4").astype(np.uint32) for group in data]


def nibbles(low: Array, high: Array) -> Array:
    """Bytes that `VectorFunction.split_nibbles` takes apart."""
    return np.asarray(low & 15 | high << 4, np.int8)


def _stage(im2col: Im2col) -> str:
    """A `capsc_conv_stage_fn`: r0 the strip, r1 the pixels, r2 their count, r3 their step."""
    f, size = VectorFunction(), im2col.inputs
    if size == 1:
        with f.loop("r2"):
            f("ldrb r12, [r1]", "add r1, r1, r3", "strb r12, [r0]")
            f.add("r0", "r0", im2col.column_bytes)
        return f.text()
    whole, last = divmod(size - 1, 16)
    lanes = {3: 32, 7: 16}.get(last, 8)  # a narrow vector needs no mask
    masked = last not in (3, 7, 15)
    if masked:
        f.mask(last + 1, 8, "r12")
    f.add("r3", "r3", -16 * whole)

    def copy(vectors: int) -> None:
        for _ in range(vectors):
            f("vldrb.u8 q0, [r1], #16", "vstrb.8 q0, [r0], #16")

    with f.loop("r2", "lr" if whole <= 16 else "r2"):
        f.repeat(whole, copy, 16)
        f.move(f"vldrb.u{lanes}", "q0", "r1", 0, masked)
        f("add r1, r1, r3")
        f.move(f"vstrb.{lanes}", "q0", "r0", im2col.column_bytes - 16 * whole, masked)
    return f.text()
