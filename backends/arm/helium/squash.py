"""Squash, a capsule at a time."""

from capsc.backends.api import Variants
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common.routine import Routine
from capsc.backends.portable.capsules import SQUASH_ARGUMENTS, squash_kernel
from capsc.ir.arithmetic import GAIN_SEGMENTS
from capsc.ir.ops import QSquash
from capsc.ir.plan import Layer

_MOST_VECTORS = 8
_CAPSULE_CYCLES = 30
"""The 24 instructions of `_gain`, and moving the pointers."""
_VALUE_CYCLES = 3
"""A vector of four takes 8 instructions to square, scale and store, which partly overlap."""


def squash(layer: Layer, op: QSquash) -> Variants:
    return squash_kernel(
        layer,
        op,
        _CAPSULE_CYCLES + _VALUE_CYCLES * op.size,
        lambda ctx: _body(op).define(ctx, "squash"),
    )


def _body(op: QSquash) -> Routine:
    f = VectorFunction(
        "squash_fn",
        f"Squashes capsules of {op.size} int16 values to int{op.bits}.",
        SQUASH_ARGUMENTS,
        {
            "r0 r1": "the input and the output, advancing",
            "r2 lr": "loop counters",
            "r3": "the table, less 8 entries",
            "r4 r5": "q, the 64-bit sum of squares; then scratch",
            "r6": "the exponent e; then minus the gain's shift",
            "r7": "the gain",
            "r8": "bytes in a row of the table",
            "q0": "the capsule's last vector",
            "q1": "its other vectors",
        },
    )
    whole, last = divmod(op.size - 1, 4)
    last, width = last + 1, op.bits // 8
    if last < 4:
        f.mask(last, 32, "r4")
    f("sub r3, r3, #16", f"mov r8, #{2 * (GAIN_SEGMENTS + 1)}")  # m's top five bits run from 8

    def square(vectors: int) -> None:
        for _ in range(vectors):
            f("vldrh.s32 q1, [r0], #8", "vmlaldava.s32 r4, r5, q1, q1")

    def scale(q: str, lanes: int) -> None:
        f(f"vmul.i32 {q}, {q}, r7", f"vrshl.s32 {q}, r6", f"vqmovnb.s32 {q}, {q}")
        f(*[f"vqmovnb.s16 {q}, {q}"] * (op.bits == 8))
        f.move("vstrb.32" if op.bits == 8 else "vstrh.32", q, "r1", lanes * width, lanes < 4)

    def scale_whole(vectors: int) -> None:
        for _ in range(vectors):
            f("vldrh.s32 q1, [r0], #8")
            scale("q1", 4)

    with f.loop("r2", "lr" if whole <= _MOST_VECTORS else "r2"):
        f.comment("Sum the squares")
        f.add("r0", "r0", 8 * whole)
        f.move("vldrh.s32", "q0", "r0", -8 * whole if whole else 2 * last, last < 4)
        f("vmlaldav.s32 r4, r5, q0, q0")
        f.repeat(whole, square, _MOST_VECTORS)
        f.add("r0", "r0", -8 * whole)
        _gain(f, op.table_shift)
        f.comment("Scale and store")
        f.repeat(whole, scale_whole, _MOST_VECTORS)
        f.add("r0", "r0", 2 * last * (whole > 0))
        scale("q0", last)
    return f.routine()


def _gain(f: VectorFunction, table_shift: int) -> None:
    """From q in r5:r4, the gain in r7 and minus its shift in r6. Any gain serves for q = 0."""
    f.comment("q = m * 4^e: m in r5, with its top bit at 30 or 31, and e in r6")
    f("clz r6, r5", "orr r7, r4, #1", "clz r7, r7", "cmp r5, #0", "it eq", "addeq r6, r6, r7")
    f("bic r6, r6, #1", "lsll r4, r5, r6", "lsr r6, r6, #1", "rsb r6, r6, #31")
    f.comment("The gain, between two knots")
    f("mla r4, r8, r6, r3", "lsrs r7, r5, #27", "it eq", "moveq r7, #8", "add r4, r4, r7, lsl #1")
    f("ldrsh r7, [r4]", "ldrsh r4, [r4, #2]", "ubfx r5, r5, #12, #15", "sub r4, r4, r7")
    f("mul r4, r4, r5", "add r7, r7, r4, asr #15", "rsb r6, r6, #0")
    f.add("r6", "r6", -table_shift)
