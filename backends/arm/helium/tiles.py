"""What convolutions of all kinds share: packing the input, and the loops round a tile.

A `capsc_conv_multiply_fn` takes the output channels a block at a time, and for each block the
pixels two at a time. Its weights lie in the order in which they are read.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from capsc.backends.api import Variants
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common.im2col import PACK_ARGUMENTS, Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array

WEIGHTS, INPUTS, OUTPUT = "r3", ("r1", "r7"), "r5"
_LEFT = "r11"
_PACK_PIXEL_CYCLES, _PACK_VECTOR_CYCLES = 2, 4
"""Moving two pointers; a load and a store of 16 bytes, which use one unit and cannot overlap."""
_BLOCK_CYCLES = 18
"""The scalar code round a block: about 14 instructions, and two branches."""


@dataclass(frozen=True)
class SlackIm2col(Im2col):
    """An im2col buffer with room at its end for a whole vector's load."""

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
    """The register that counts pairs of pixels."""
    REGISTER_MAP: ClassVar[dict[str, str]]
    """The registers of a tile."""
    f: VectorFunction
    """The function that `routine` is writing."""

    def __init__(self, im2col: Im2col) -> None:
        self.im2col, self.op = im2col, im2col.op
        self.blocks = -(-im2col.outputs // self.LANES)
        self.ragged = im2col.outputs % self.LANES != 0
        """Whether stores are masked, for the sake of the last block."""

    @property
    @abstractmethod
    def tile_weight_bytes(self) -> int:
        """The bytes of a block's weights that `tile` reads."""

    @abstractmethod
    def pack_weights(self) -> list[Array]:
        """The weights of each group."""

    @abstractmethod
    def cycles(self, pixels: int) -> float:
        """The estimated cycles of one tile."""

    @abstractmethod
    def tile(self, pixels: int, moves: Moves) -> None:
        """Write the code for one block of channels of one or two pixels."""

    @abstractmethod
    def begin(self) -> None:
        """Set up what all blocks share. r0 is free."""

    @abstractmethod
    def begin_block(self) -> None:
        """Read what the tiles of a block share."""

    def kernel(self) -> Variants:
        def routines(ctx: EmitContext, chunk: int) -> tuple[str, str, list[Array]]:
            pack = _pack_input(self.im2col).define(ctx, "pack")
            multiply = self.routine(set(self.im2col.counts(chunk))).define(ctx, "multiply")
            return pack, multiply, self.pack_weights()

        vectors = -(-self.im2col.inputs * self.im2col.input_bytes // 16)
        pack_cycles = _PACK_PIXEL_CYCLES + _PACK_VECTOR_CYCLES * vectors
        return self.im2col.kernel(pack_cycles, self.multiply_cycles, routines)

    def multiply_cycles(self, count: int) -> float:
        """The estimated cycles for `count` output pixels."""
        return self.blocks * (
            _BLOCK_CYCLES + count // 2 * self.cycles(2) + count % 2 * self.cycles(1)
        )

    def in_blocks(self, array: Array) -> Array:
        """[groups · outputs, ...] to [groups, blocks, LANES, ...], padded with zeros."""
        grouped = array.reshape(self.im2col.groups, self.im2col.outputs, -1)
        padded = np.pad(grouped, [(0, 0), (0, -self.im2col.outputs % self.LANES), (0, 0)])
        return padded.reshape(self.im2col.groups, self.blocks, self.LANES, -1)

    def routine(self, counts: set[int], in_place: bool = False) -> Routine:
        """The routine that multiplies, for those counts of pixels."""
        function_type, arguments = multiply_signature(in_place)
        f = self.f = VectorFunction(
            function_type,
            f"Computes output pixels of {self.im2col.describe()}. For each block of {self.LANES}"
            " channels, it takes the pixels two at a time, and then an odd one.",
            arguments,
            {
                WEIGHTS: "the weights",
                " ".join(INPUTS): "each pixel's window",
                OUTPUT: "the output",
                _LEFT: "channels left",
                **self.REGISTER_MAP,
            },
        )
        if counts == {1}:
            f(f"mov {WEIGHTS}, r0", f"mov {OUTPUT}, r2")
        else:
            f(f"str r1, {f.slot('inputs')}", f"str r2, {f.slot('output')}")
            f(f"str r3, {f.slot('count')}", f"mov {WEIGHTS}, r0")
        self.begin()
        f.set(_LEFT, self.im2col.outputs)
        f.comment("For each block of channels")
        block = f.place()
        if self.ragged:
            f(f"vctp.{128 // self.LANES} {_LEFT}")
        self.begin_block()
        onward = Moves(
            self.tile_weight_bytes,
            self.LANES * self.im2col.element_bytes * self.im2col.depthwise,
            self.LANES * self.op.bits // 8,
        )
        if counts == {1}:
            self.tile(1, onward)
        else:
            self._block(counts, onward)
        f(f"subs {_LEFT}, {_LEFT}, #{self.LANES}", f"bgt {block}b")
        return f.routine()

    def _block(self, counts: set[int], onward: Moves) -> None:
        f, im2col = self.f, self.im2col
        f(f"str {_LEFT}, {f.slot('channels left')}")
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
        f.comment("Two pixels at a time")
        with f.loop(pairs, pairs):
            self.tile(2, Moves(0, 2 * im2col.window_step, 2 * im2col.output_step))
        f.place(single)
        if any(count % 2 for count in counts):
            f.comment("One pixel")
            f(f"ldr r0, {f.slot('count')}", "lsls r0, r0, #31", f"beq {done}f")
            self.tile(1, Moves(0, 0, 0))
            f.place(done)
        f.add(WEIGHTS, WEIGHTS, onward.weights)
        f(f"ldr {_LEFT}, {f.slot('channels left')}")


def as_words(*parts: Array) -> list[Array]:
    """Each group's blocks, as the bytes of `parts` in turn. Parts are [groups, blocks, ...]."""
    little = [np.ascontiguousarray(part, part.dtype.newbyteorder("<")) for part in parts]
    data = np.concatenate([p.reshape(*p.shape[:2], -1).view(np.uint8) for p in little], axis=2)
    return [group.ravel().view("<u4").astype(np.uint32) for group in data]


def nibbles(low: Array, high: Array) -> Array:
    """Bytes that `VectorFunction.split_nibbles` takes apart."""
    return np.asarray(low & 15 | high << 4, np.int8)


def _pack_input(im2col: Im2col) -> Routine:
    size = im2col.inputs * im2col.input_bytes
    f = VectorFunction(
        "conv_pack_fn",
        f"Copies pixels of {size} bytes into columns of the im2col buffer that are"
        f" {im2col.column_bytes} bytes apart.",
        PACK_ARGUMENTS,
        {
            "r0 r1": "the column and the pixel, advancing",
            "r2 lr": "loop counters",
            "r3": "bytes to the next pixel",
            "r12": "a single value, or the lanes of a pixel's last vector",
            "q0": "values",
        },
    )
    if size == 1:
        with f.loop("r2"):
            f("ldrb r12, [r1]", "add r1, r1, r3", "strb r12, [r0]")
            f.add("r0", "r0", im2col.column_bytes)
        return f.routine()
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
    return f.routine()
