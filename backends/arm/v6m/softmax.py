"""The softmax over the outputs that turns routing's logits into couplings."""

from collections.abc import Iterator

from capsc.backends.arm.v6m.thumb1 import Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import describe, record_bytes
from capsc.ir.arithmetic import EXP_TABLE
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import COUPLING_ONE

_FIRST, _COUNT, _TABLE, _VALUE, _PEAK, _TOTAL, _CONSTANT, _BASE = (f"r{n}" for n in range(8))
_LARGEST_OUTPUTS = 32
"""Unrolled over so many, the loop is still within the reach of a branch."""
_LARGEST_OFFSET = 124
"""Of a load or a store of a word."""
_RECIPROCAL_BITS = 14
"""The peak alone adds 32767 to the total, so 2^28 over the total is under 2^14."""


def has_softmax(op: QRouting) -> bool:
    is_softmax = op.softmax_over == "outputs" and op.coupling != "sigmoid"
    return is_softmax and op.sizes.outputs <= _LARGEST_OUTPUTS and record_bytes(op) < 256


def softmax(op: QRouting) -> Routine:
    """A `capsc_routing_couple_fn`, for a layer that `has_softmax`."""
    f = Function(
        "routing_couple_fn",
        f"Turns a block's logits into couplings by a softmax, for {describe(op)}.",
        ("the records", "the number of input capsules", "the int16 exponentials"),
        {
            _FIRST: "the first logit of this input capsule",
            _COUNT: "input capsules left",
            _VALUE: "a logit, its exponential or its coupling; the remainder of the division",
            _PEAK: "the largest logit; then the reciprocal of the total",
            _TOTAL: "the total of the exponentials",
            _CONSTANT: "the table's last index; then a half, for rounding",
            _BASE: "the address of a later logit",
        },
    )
    f.advance(_FIRST, record_bytes(op) - 4, _VALUE)
    with f.loop():
        _find_peak(f, op)
        _exponentiate(f, op)
        _reciprocal(f)
        f.set(_CONSTANT, 1 << 15)
        for logit in _logits(f, op):
            f(f"ldr {_VALUE}, {logit}", f"muls {_VALUE}, {_PEAK}")
            f(f"add {_VALUE}, {_CONSTANT}", f"str {_VALUE}, {logit}")
        f.advance(_FIRST, op.sizes.outputs * record_bytes(op), _VALUE)
        f(f"subs {_COUNT}, #1")
    return f.routine()


def _logits(f: Function, op: QRouting) -> Iterator[str]:
    """The operand of each logit of one input capsule."""
    base, offset = _FIRST, 0
    for _ in range(op.sizes.outputs):
        if offset > _LARGEST_OFFSET:
            f(*[f"movs {_BASE}, {_FIRST}"] * (base == _FIRST), f"adds {_BASE}, #{offset}")
            base, offset = _BASE, 0
        yield f"[{base}, #{offset}]"
        offset += record_bytes(op)


def _find_peak(f: Function, op: QRouting) -> None:
    f.comment("Find the largest logit")
    logits = _logits(f, op)
    f(f"movs {_PEAK}, #0" if op.coupling == "leaky" else f"ldr {_PEAK}, {next(logits)}")
    for logit in logits:
        f(f"ldr {_VALUE}, {logit}", f"cmp {_PEAK}, {_VALUE}")
        with f.unless("ge"):
            f(f"movs {_PEAK}, {_VALUE}")


def _exponentiate(f: Function, op: QRouting) -> None:
    def look_up() -> None:
        f(*[f"lsrs {_VALUE}, {_VALUE}, #{op.logit_shift}"] * bool(op.logit_shift))
        f(f"cmp {_VALUE}, {_CONSTANT}")
        with f.unless("ls"):
            f(f"movs {_VALUE}, {_CONSTANT}")
        f(f"lsls {_VALUE}, {_VALUE}, #1", f"ldrh {_VALUE}, [{_TABLE}, {_VALUE}]")
        f(f"add {_TOTAL}, {_VALUE}")

    f.comment("Look up each logit's rounded distance from it")
    f.advance(_PEAK, 1 << op.logit_shift >> 1, _VALUE)
    f.set(_CONSTANT, len(EXP_TABLE) - 1)
    f.set(_TOTAL, 0)
    if op.coupling == "leaky":  # the leak's logit is 0
        f(f"movs {_VALUE}, {_PEAK}")
        look_up()
    for logit in _logits(f, op):
        f(f"ldr {_VALUE}, {logit}", f"subs {_VALUE}, {_PEAK}, {_VALUE}")
        look_up()
        f(f"str {_VALUE}, {logit}")


def _reciprocal(f: Function) -> None:
    """Long division. The dividend's low bits leave `_PEAK` at the top as the quotient's enter."""
    f.comment("Divide by the total, a bit at a time")
    f.set(_VALUE, COUPLING_ONE << 16)
    f(f"lsrs {_PEAK}, {_TOTAL}, #1", f"add {_PEAK}, {_VALUE}")
    f(f"lsrs {_VALUE}, {_PEAK}, #{_RECIPROCAL_BITS}")
    f(f"lsls {_PEAK}, {_PEAK}, #{32 - _RECIPROCAL_BITS}", f"adds {_PEAK}, {_PEAK}, {_PEAK}")
    for _ in range(_RECIPROCAL_BITS):
        f(f"adcs {_VALUE}, {_VALUE}", f"cmp {_VALUE}, {_TOTAL}")
        with f.unless("lo"):
            f(f"subs {_VALUE}, {_VALUE}, {_TOTAL}")
        f(f"adcs {_PEAK}, {_PEAK}")
