"""What convolution and depthwise kernels share: the walk over tiles, and the rounding of results.

A tile is 4 output channels of 2 pixels, or of 1 at the end of an odd count. If the channels do
not divide by 4, the last group overlaps the one before it, so that no store needs a mask.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

from capsc.backends.arm.thumb import LARGEST_OFFSET, Function
from capsc.backends.common.im2col import Im2col, multiply_signature
from capsc.backends.common.routine import Routine
from capsc.ir.ops import RequantizingOp

W, X = "r0", "r1"
"""The weights of this group of channels, and the window of the tile's first pixel."""
GROUP = 4
"""Output channels in a tile."""
GROUP_CYCLES = 16
"""Moving to the next group: 4 for three loads, 3 stores, 6 of arithmetic and a taken branch."""

Tile = Callable[[Function, int], None]
"""Writes one tile of so many pixels, at the address in the slot "output". It leaves W as it was.
A tile of two also moves X and "output" on, and sets the flags by comparing X with "pairs end"."""


def group_starts(channels: int) -> list[int]:
    """The first channel of each group."""
    return [max(min(first, channels - GROUP), 0) for first in range(0, channels, GROUP)]


def walk(
    im2col: Im2col,
    counts: Collection[int],
    group_bytes: int,
    tile: Tile,
    registers: Mapping[str, str],
    in_place: bool = False,
) -> Routine:
    """The routine that multiplies, for those counts of pixels. `registers` are the tile's."""
    function_type, arguments = multiply_signature(in_place)
    f = Function(
        function_type,
        f"Computes output pixels of {im2col.describe()}. For each group of {GROUP} channels, it"
        " takes the pixels two at a time, and then an odd one.",
        arguments,
        {W: "the weights of this group", X: "the window of the tile's first pixel", **registers},
    )
    has_pairs, has_odd = max(counts) > 1, any(count % 2 for count in counts)
    always_odd = all(count % 2 for count in counts)
    f(f"str {X}, {f.slot('group input')}", f"str r2, {f.slot('group output')}")
    if has_odd and not always_odd:
        f(f"str r3, {f.slot('count')}")
    if has_pairs:
        f.set("r4", 2 * im2col.window_step)
        f("lsr r3, r3, #1", f"mla r3, r3, r4, {X}", f"str r3, {f.slot('pairs end')}")
    f.set("r3", im2col.outputs - GROUP)

    group, after_pairs, after_odd = f.place(), f.label(), f.label()
    f(f"str r3, {f.slot('channels left')}", f"str r2, {f.slot('output')}")
    if has_pairs:
        if 1 in counts:
            f(f"ldr r2, {f.slot('pairs end')}", f"cmp {X}, r2", f"beq {after_pairs}f")
        f.comment("Two pixels at a time")
        pair = f.place()
        tile(f, 2)
        f(f"bne {pair}b")
        f.place(after_pairs)
    if has_odd:
        f.comment("One pixel")
        if not always_odd:
            f(f"ldr r2, {f.slot('count')}", "tst r2, #1", f"beq {after_odd}f")
        tile(f, 1)
        f.place(after_odd)
    if im2col.outputs > GROUP:
        _next_group(f, im2col, group_bytes, has_pairs, group)
    return f.routine()


def _next_group(f: Function, im2col: Im2col, group_bytes: int, has_pairs: bool, label: int) -> None:
    f.comment("The next group of channels")
    f(f"ldr r3, {f.slot('channels left')}", f"ldr r2, {f.slot('group output')}")
    f(f"ldr {X}, {f.slot('group input')}")
    f.set("r4", GROUP)
    if im2col.outputs % GROUP:
        f(f"cmp r3, #{GROUP}", "it lt", "movlt r4, r3")
    f(f"add r2, r2, r4, lsl #{im2col.op.bits // 16}", f"str r2, {f.slot('group output')}")
    if im2col.depthwise:
        f(f"add {X}, {X}, r4, lsl #1", f"str {X}, {f.slot('group input')}")
        if has_pairs:
            f(f"ldr r5, {f.slot('pairs end')}", "add r5, r5, r4, lsl #1")
            f(f"str r5, {f.slot('pairs end')}")
    f.add(W, W, group_bytes)
    f("cmp r3, #0", "sub r3, r3, r4", f"bgt {label}b")


def offset_of(op: RequantizingOp) -> int:
    """The output offset for `round_sum`: the zero point, less the low limit of a two-step clamp."""
    return op.zero_point if is_one_saturation(op) else op.zero_point - op.low


def round_sum(
    f: Function, op: RequantizingOp, register: str, multiplier: str, offset: str | None
) -> None:
    """Requantize and clamp the sum in `register`, already shifted left. No `offset` is zero."""
    operands = f"{register}, {register}, {multiplier}"
    f(f"smmlar {operands}, {offset}" if offset else f"smmulr {operands}")
    clamp(f, op, register)


def clamp(f: Function, op: RequantizingOp, register: str, right: int = 0) -> None:
    """Shift a scaled sum `right`, and clamp it. It has had `offset_of(op)` added."""
    highest, shifted = (1 << op.bits - 1) - 1, register + f", asr #{right}" * (right > 0)
    if is_one_saturation(op):
        f(
            f"usat {register}, #{op.bits - 1}, {shifted}"
            if op.low == 0
            else f"ssat {register}, #{op.bits}, {shifted}"
        )
        return
    f(f"usat {register}, #31, {shifted}")
    f.add(register, register, op.low + highest - op.high)
    f(f"ssat {register}, #{op.bits}, {register}")
    f.add(register, register, op.high - highest)


def store(f: Function, im2col: Im2col, output: str, results: Sequence[dict[int, str]]) -> int:
    """Store each pixel's registers, by channel. Returns how far `output` had to move for that."""
    size, moved = im2col.op.bits // 8, 0
    for pixel, registers in enumerate(results):
        if pixel * im2col.output_step + GROUP * size > LARGEST_OFFSET:
            moved = pixel * im2col.output_step
            f.add(output, output, moved)
        for channel, register in registers.items():
            offset = pixel * im2col.output_step + channel * size - moved
            f(f"{'strb' if size == 1 else 'strh'} {register}, [{output}, #{offset}]")
    return moved


def is_one_saturation(op: RequantizingOp) -> bool:
    """Whether one SSAT or USAT does the whole clamp."""
    highest = (1 << op.bits - 1) - 1
    return op.high == highest and op.low in (0, -highest - 1)
