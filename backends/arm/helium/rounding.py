"""Requantizing a vector of four int32 sums."""

from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.ir.ops import RequantizingOp

MULTIPLIER, _LOW, _HIGH = "q5", "q6", "q7"
REGISTER_MAP = {MULTIPLIER: "the multipliers", f"{_LOW} {_HIGH}": "the limits of the clamp"}


def hold_limits(f: VectorFunction, op: RequantizingOp, spare: str) -> None:
    """Set up what `round_sums` needs, but for the multiplier and the zero point."""
    for q, limit in () if _saturates(op) else ((_LOW, op.low), (_HIGH, op.high)):
        f.splat(q, limit, spare)


def round_sums(f: VectorFunction, op: RequantizingOp, q: str, zero_point: str) -> None:
    """Leaves each result in the low end of its lane, for `store_of(op)`."""
    f(*[f"vshl.i32 {q}, {q}, #{op.shift}"] * (op.shift > 0), f"vrmulh.s32 {q}, {q}, {MULTIPLIER}")
    if op.zero_point:
        f(f"vadd.i32 {q}, {q}, {zero_point}")
    if _saturates(op):
        f(f"vqmovnb.s32 {q}, {q}", *[f"vqmovnb.s16 {q}, {q}"] * (op.bits == 8))
    else:
        f(f"vmax.s32 {q}, {q}, {_LOW}", f"vmin.s32 {q}, {q}, {_HIGH}")


def store_of(op: RequantizingOp) -> str:
    return "vstrb.32" if op.bits == 8 else "vstrh.32"


def _saturates(op: RequantizingOp) -> bool:
    top = (1 << op.bits - 1) - 1
    return (op.low, op.high) == (-top - 1, top)
