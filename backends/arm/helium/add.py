"""The sum of two tensors, four values at a time, in a loop that the core cuts short at the end."""

from capsc.backends.api import Variants
from capsc.backends.arm.helium import rounding
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common import pools
from capsc.ir.ops import QAdd
from capsc.ir.plan import Layer, row_bytes


def add(layer: Layer, op: QAdd) -> Variants:
    return pools.pair_kernel(layer, 3.5, lambda: _body(op, row_bytes(layer.inputs[0])))


def _body(op: QAdd, values: int) -> str:
    """r0 the output, r1 and r2 the inputs."""
    f = VectorFunction()
    f.splat(rounding.MULTIPLIER, op.multiplier.item(), "r3")
    f.splat("q2", op.weights[0], "r3")
    rounding.hold_limits(f, op, "r3")
    for register, value in (("r3", values), ("r4", op.bias), ("r5", op.weights[1])):
        f.set(register, value)
    f.set("r12", op.zero_point)
    with f.over_lanes("r3", 32):
        f("vldrb.s32 q0, [r1], #4", "vmlas.s32 q0, q2, r4")
        f("vldrb.s32 q1, [r2], #4", "vmla.s32 q0, q1, r5")
        rounding.round_sums(f, op, "q0", "r12")
        f.move(rounding.store_of(op), "q0", "r0", op.bits // 2)
    return f.text()
