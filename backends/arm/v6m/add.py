"""The sum of two tensors, and the requantization of one: a value at a time."""

from collections.abc import Sequence

from capsc.backends.api import Variants
from capsc.backends.arm.v6m import rounding
from capsc.backends.arm.v6m.rounding import Rounding
from capsc.backends.arm.v6m.thumb1 import SIGNED_LOADS, STORES, Function
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QAdd, QRequantize, RequantizingOp
from capsc.ir.plan import Layer, row_bytes

_OUTPUT, _INPUTS, _INDEX, _SUM, _SPARE = "r0", ("r1", "r2"), "r3", "r4", ("r5", "r6", "r7")
_WEIGHTS, _BIAS, _MULTIPLIER, _OFFSET = ("r8", "r9"), "r10", ("r12", "lr"), "r11"
_REGISTER_MAP = {
    _OUTPUT: "the output, advancing",
    " ".join(_INPUTS): "the end of each input's row",
    _INDEX: "the offset from there, which rises to 0",
    _SUM: "the sum",
    " ".join(_SPARE): "values and products",
    " ".join(_WEIGHTS): "the weight of each input",
    _BIAS: "the bias",
    _OFFSET: "the output's zero point, less its lowest value",
    " ".join(_MULTIPLIER): "the halves of the multiplier",
}
_TERM_CYCLES, _VALUE_CYCLES = 5, 7
"""Loading, weighing and adding an input; and the bias, the store and the loop, less 3 because the
constants of the rounding are in registers."""


def add(layer: Layer, op: QAdd) -> Variants:
    return _kernel(layer, op, op.weights, op.bias)


def requantize(layer: Layer, op: QRequantize) -> Variants:
    return _kernel(layer, op, [1], -op.input_zero_point)


def _kernel(layer: Layer, op: RequantizingOp, weights: Sequence[int], bias: int) -> Variants:
    size = dtype_of(layer.inputs[0]).itemsize
    finish = Rounding(op, (sum(map(abs, weights)) << 8 * size - 1) + abs(bias))
    cycles = _TERM_CYCLES * len(weights) + _VALUE_CYCLES + finish.cycles
    return pools.pair_kernel(layer, cycles, lambda: _body(layer, finish, weights, bias))


def _body(layer: Layer, finish: Rounding, weights: Sequence[int], bias: int) -> Routine:
    op, row, size = finish.op, row_bytes(layer.inputs[0]), dtype_of(layer.inputs[0]).itemsize
    purpose = (
        f"{'Adds two rows' if len(weights) > 1 else 'Takes a row'} of {row // size} int{8 * size}"
        f" values, and requantizes them to int{op.bits}."
    )
    f = Function("rows_pair_fn", purpose, pools.PAIR_ARGUMENTS, _REGISTER_MAP)
    terms = list(zip(_INPUTS, weights, _WEIGHTS, strict=False))
    numbers = {home: weight for _, weight, home in terms if weight != 1} | {_BIAS: bias}
    numbers |= dict(zip(_MULTIPLIER, divmod(op.multiplier.item(), 1 << 16)[::-1], strict=True))
    for home, number in (numbers | ({_OFFSET: finish.offset} if finish.offset else {})).items():
        f.put_number(number, home, _SUM)
    f.set(_INDEX, -row)
    f(*(f"subs {pointer}, {pointer}, {_INDEX}" for pointer, _, _ in terms))
    with f.loop():
        f.get(_SUM, _BIAS)
        for pointer, weight, home in terms:
            f(f"{SIGNED_LOADS[size]} r5, [{pointer}, {_INDEX}]")
            if weight != 1:
                f(f"mov r6, {home}", "muls r5, r6")
            f(f"adds {_SUM}, {_SUM}, r5")
        finish.write(f, _SUM, _SPARE, rounding.halves_in(_MULTIPLIER), _OFFSET)
        f(f"{STORES[op.bits // 8]} {_SUM}, [{_OUTPUT}]", f"adds {_OUTPUT}, #{op.bits // 8}")
        f(f"adds {_INDEX}, #{size}")
    return f.routine()
