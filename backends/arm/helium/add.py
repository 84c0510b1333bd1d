"""The sum of two tensors, four values at a time, in a loop that the core cuts short at the end."""

from capsc.backends.api import Variants
from capsc.backends.arm.helium import rounding
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QAdd
from capsc.ir.plan import Layer, row_bytes

_VALUE_CYCLES = 3.5
"""A vector of four takes about ten instructions, which partly overlap: 14 cycles."""


def add(layer: Layer, op: QAdd) -> Variants:
    size = dtype_of(layer.inputs[0]).itemsize
    values = row_bytes(layer.inputs[0]) // size
    return pools.pair_kernel(layer, _VALUE_CYCLES, lambda: _body(op, values, size))


def _body(op: QAdd, values: int, input_size: int) -> Routine:
    f = VectorFunction(
        "rows_pair_fn",
        f"Adds two rows of {values} int{8 * input_size} values, and requantizes the sums"
        f" to int{op.bits}.",
        pools.PAIR_ARGUMENTS,
        {
            "r0-r2": "the arguments, advancing",
            "r3 lr": "the number of values, and those left",
            "r4": "the bias",
            "q2 r5": "the weights of a and b",
            "r12": "the output zero point",
            "q0": "4 values of a, then their results",
            "q1": "4 values of b",
            **rounding.REGISTER_MAP,
        },
    )
    f.splat(rounding.MULTIPLIER, op.multiplier.item(), "r3")
    f.splat("q2", op.weights[0], "r3")
    rounding.hold_limits(f, op, "r3")
    for register, value in (("r3", values), ("r4", op.bias), ("r5", op.weights[1])):
        f.set(register, value)
    f.set("r12", op.zero_point)
    f.comment("Four values at a time")
    load, step = f"vldr{'bh'[input_size - 1]}.s32", 4 * input_size
    with f.over_lanes("r3", 32):
        f(f"{load} q0, [r1], #{step}", "vmlas.s32 q0, q2, r4")
        f(f"{load} q1, [r2], #{step}", "vmla.s32 q0, q1, r5")
        rounding.round_sums(f, op, "q0", "r12")
        f.move(rounding.store_of(op), "q0", "r0", op.bits // 2)
    return f.routine()
