"""Squash, unrolled for one size of capsule."""

from collections.abc import Iterator

from capsc.backends.api import Variants
from capsc.backends.arm.schedule import scheduled
from capsc.backends.arm.thumb import Function
from capsc.backends.common.routine import Routine
from capsc.backends.portable.capsules import SQUASH_ARGUMENTS, squash_kernel
from capsc.ir.arithmetic import GAIN_SEGMENTS
from capsc.ir.ops import QSquash
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_LARGEST_SIZE = 32
_VALUES = ("r8", "r9", "r10", "r11", "r12", "lr")
_CAPSULE_CYCLES = 36
"""About 12 to normalise the sum of squares, 16 to interpolate the gain, and 8 to loop."""
_VALUE_CYCLES = 6
"""2 to load and square, then a multiply, ASR, SSAT and a store."""


def squash(layer: Layer, op: QSquash, target: Target) -> Variants:
    if op.size > _LARGEST_SIZE:
        return []
    return squash_kernel(
        layer,
        op,
        _CAPSULE_CYCLES + _VALUE_CYCLES * op.size,
        lambda ctx: scheduled(_body(op), target).define(ctx, "squash"),
    )


def _body(op: QSquash) -> Routine:
    f = Function(
        "squash_fn",
        f"Squashes capsules of {op.size} int16 values to int{op.bits}.",
        SQUASH_ARGUMENTS,
        {
            "r0 r1": "the input and the output, advancing",
            "r2": "capsules left",
            "r3": "the table, less 8 entries",
            "r4 r5": "q, the 64-bit sum of squares; then a result, and its rounding",
            "r6": "the exponent e; then the gain's shift",
            "r7": "the gain",
            " ".join(_VALUES): "the capsule's values",
        },
    )
    per_register = 1 if op.size % 2 else 2
    addresses = [("r0", 2 * d) for d in range(0, op.size, per_register)]

    def values() -> Iterator[str]:
        return f.stream(addresses, _VALUES, "ldr" if per_register == 2 else "ldrsh")

    f("sub r3, r3, #16")  # m's top five bits run from 8
    capsule, normalised, large, done = f.place(), f.label(), f.label(), f.label()
    f.comment("Sum the squares")
    f("mov r4, #0", "mov r5, #0")
    held = []
    for x in values():
        f(f"{'smlald' if per_register == 2 else 'smlalbb'} r4, r5, {x}, {x}")
        held.append(x)

    f.comment("q = m * 4^e: m in r4, with its top bit at 30 or 31, and e in r6")
    f("cmp r5, #0", f"bne {large}f", "cmp r4, #0", "it eq", "moveq r4, #1")
    f("clz r6, r4", "bic r6, r6, #1", "lsl r4, r4, r6", "lsr r6, r6, #1", "rsb r6, r6, #15")
    f.place(normalised)
    f.comment("The gain, between two knots")
    f(f"mov r5, #{2 * (GAIN_SEGMENTS + 1)}", "mla r5, r5, r6, r3", "lsr r7, r4, #27")
    f("add r5, r5, r7, lsl #1", "ldrsh r7, [r5]", "ldrsh r5, [r5, #2]", "ubfx r4, r4, #12, #15")
    f("sub r5, r5, r7", "mul r5, r5, r4", "add r7, r7, r5, asr #15")
    f.add("r6", "r6", op.table_shift)
    f("mov r5, #1", "lsl r5, r5, r6", "lsr r5, r5, #1")

    f.comment("Scale and store")
    for number, x in enumerate(held if len(held) <= len(_VALUES) else values()):
        for lane in range(per_register):
            offset = (number * per_register + lane) * op.bits // 8
            f(f"smla{'bt'[lane]}b r4, {x}, r7, r5", "asr r4, r4, r6", f"ssat r4, #{op.bits}, r4")
            f(f"{'strb' if op.bits == 8 else 'strh'} r4, [r1, #{offset}]")
    f.add("r0", "r0", 2 * op.size)
    f.add("r1", "r1", op.size * op.bits // 8)
    f("subs r2, r2, #1", f"bne {capsule}b", f"b {done}f")

    f.comment("m and e, where q needs more than 32 bits")
    f.place(large)
    f("clz r6, r5", "bic r6, r6, #1", "lsl r5, r5, r6", "rsb r7, r6, #32", "lsr r4, r4, r7")
    f("orr r4, r4, r5", "lsr r6, r6, #1", "rsb r6, r6, #31", f"b {normalised}b")
    f.place(done)
    return f.routine()
