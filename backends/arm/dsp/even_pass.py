"""A routing pass in which all couplings are equal: a `capsc_routing_add_evenly_fn`.

No logit is needed, so no prediction is stored. The rows of all the matrices go four at a time, and
their sums stay in registers through the block. That reloads each input capsule for every four rows,
which pays only for capsules of up to 4 values. The weights are packed as `predict` has them.
"""

import math

from capsc.backends.arm.dsp.conv_filters import LOW_NIBBLES
from capsc.backends.arm.dsp.predict import BLOCK_FIELDS
from capsc.backends.arm.thumb import Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import describe, even_coupling, padded, record_bytes
from capsc.ir.ops import QRouting

_W, _CAPSULE, _HIGH, _START = "r0", "r1", "r12", "lr"
_INPUTS, _WEIGHTS, _SUMS = ("r2", "r3"), ("r4", "r5", "r6", "r7"), ("r8", "r9", "r10", "r11")
_MASK, _UPPER = _WEIGHTS[2:]
_ROUNDING = -(128 * 257)
"""The even row's sum starts here. Its low byte rounds that row, and taking the sum from the odd
row's rounds that too. It leaves each prediction of the even row too low by `_SHORTFALL`."""
_SHORTFALL = 129


def suits(op: QRouting) -> bool:
    is_only_pass = op.passes == 1 and op.offset is not None  # the offsets need the predictions
    fits = _capsule_bytes(op) <= op.sizes.outputs * record_bytes(op)
    columns = (2,) if op.weight_bits == 4 else (1, 2)
    return op.prior is None and not is_only_pass and fits and _columns(op) in columns


def add_evenly(op: QRouting) -> Routine:
    f = Function(
        "routing_add_evenly_fn",
        f"Adds a block's predictions, all with one coupling, to the sums, for {describe(op)}.",
        ("the routing_block", "the int64 sums"),
        {
            _W: "the weights of these rows, for this input capsule",
            _CAPSULE: "that capsule, widened in the room of the records",
            " ".join(_INPUTS): "its values",
            " ".join(_WEIGHTS): "weights, then even rows' products; then int64 sums",
            " ".join(_SUMS): "each row's sum of predictions",
            _HIGH: "256 times an odd row's product, plus the even row's",
            _START: "what an even row's product starts from",
        },
    )
    f(f"str r1, {f.slot('sums')}")
    _widen(f, op)
    rounds, odd = divmod(op.sizes.outputs * padded(op.sizes.output_size) // 2, 2)
    if op.weight_bits == 8:
        f.set(_START, _ROUNDING)
    if rounds:
        f.set("r2", rounds)
        f(f"str r2, {f.slot('rounds')}")
        again = f.place()
        _rows(f, op, pairs=2)
        f.count_down("rounds", "r2", again)
    if odd:
        _rows(f, op, pairs=1)
    return f.routine()


def _columns(op: QRouting) -> int:
    """Pairs of columns in a matrix."""
    return padded(op.sizes.input_size) // 2


def _capsule_bytes(op: QRouting) -> int:
    """4-bit weights are stored plus 8, so a capsule also keeps a start that makes up for that."""
    return 4 * (_columns(op) + (op.weight_bits == 4))


def _widen(f: Function, op: QRouting) -> None:
    values = _WEIGHTS[: op.sizes.input_size]
    f.comment("Centre, scale and widen the input capsules")
    fields = {"r8": "count", "r3": "records", "r2": "weights", "r1": "scales", "r0": "inputs"}
    f.load((register, ("r0", 4 * BLOCK_FIELDS.index(name))) for register, name in fields.items())
    f(f"str r2, {f.slot('weights')}", f"str r3, {f.slot('capsules')}")
    f.set("r2", _SHORTFALL * (op.weight_bits == 8))
    f("mul r2, r2, r8", f"str r2, {f.slot('shortfall')}")
    again = f.place()
    f(*(f"ldrsb {value}, [r0, #{n}]" for n, value in enumerate(values)), "ldrb r2, [r1], #1")
    if op.weight_bits == 4:
        f.set(_START, 128)
    for n, value in enumerate(values):
        f.add(value, value, -op.input_zero_point)
        f(f"mul {value}, {value}, r2", f"strh {value}, [r3, #{2 * n}]")
        if op.weight_bits == 4:
            f(f"sub {_START}, {_START}, {value}, lsl #3")
    if op.weight_bits == 4:
        f(f"str {_START}, [r3, #8]")
    f(f"adds r0, r0, #{len(values)}", f"adds r3, r3, #{_capsule_bytes(op)}")
    f("subs r8, r8, #1", f"bne {again}b", f"str r3, {f.slot('capsules end')}")


def _rows(f: Function, op: QRouting, pairs: int) -> None:
    """So many pairs of rows, over the block. The slots move on to the next rows."""
    inputs, outputs, size, _ = op.sizes
    pair_bytes, sums = _columns(op) * op.weight_bits // 2, _SUMS[: 2 * pairs]
    stride = outputs * padded(size) // 2 * pair_bytes if len(op.weights) > 1 else 0
    unroll = math.gcd(inputs, 4) if 4 * stride < 4096 else 1  # blocks are multiples of 4
    f.comment("Sum some rows' predictions over the block")
    f(f"ldr {_W}, {f.slot('weights')}", f"ldr {_CAPSULE}, {f.slot('capsules')}")
    f(*(f"ldr {even}, {f.slot('shortfall')}" for even in sums[0::2]))
    f(*(f"mov {odd}, #0" for odd in sums[1::2]))
    f(f"adds r2, {_W}, #{pairs * pair_bytes}", f"str r2, {f.slot('weights')}")
    if op.weight_bits == 4:
        f(f"mov {_MASK}, {LOW_NIBBLES}")
    again = f.place()
    for n in range(unroll):
        _capsule(f, op, pairs, n * stride, n * _capsule_bytes(op))
    f.add(_W, _W, unroll * stride)
    f(f"adds {_CAPSULE}, {_CAPSULE}, #{unroll * _capsule_bytes(op)}")
    f(f"ldr r2, {f.slot('capsules end')}", f"cmp {_CAPSULE}, r2", f"bne {again}b")
    f.comment("Add them, times the coupling, to the int64 sums")
    f(f"ldr r1, {f.slot('sums')}")
    f.set("r0", even_coupling(op))
    halves = f.stream([("r1", 4 * n) for n in range(2 * len(sums))], _WEIGHTS)
    for n, register in enumerate(sums):
        low, high = next(halves), next(halves)
        f(f"smlal {low}, {high}, {register}, r0")
        f(f"str {low}, [r1, #{8 * n}]", f"str {high}, [r1, #{8 * n + 4}]")
    f(f"adds r1, r1, #{8 * len(sums)}", f"str r1, {f.slot('sums')}")


def _capsule(f: Function, op: QRouting, pairs: int, weights: int, capsule: int) -> None:
    """One input capsule, whose weights and values are at those offsets."""
    is_4bit, inputs = op.weight_bits == 4, _INPUTS[: _columns(op)]
    stored = _WEIGHTS[: pairs * (1 if is_4bit else len(inputs))]
    loads = [(u, (_CAPSULE, capsule + 4 * n)) for n, u in enumerate([*inputs, *[_START] * is_4bit])]
    f.load(loads + [(w, (_W, weights + 4 * n)) for n, w in enumerate(stored)])
    for pair in range(pairs):
        words = (stored[pair], _UPPER) if is_4bit else stored[pair * len(inputs) :][: len(inputs)]
        low, (even, odd) = words[0], _SUMS[2 * pair : 2 * pair + 2]
        if is_4bit:
            f(f"and {_UPPER}, {_MASK}, {low}, lsr #4", f"and {low}, {low}, {_MASK}")
            f(f"add {_HIGH}, {_START}, {_START}, lsl #8")
        for column, (w, u) in enumerate(zip(words, inputs, strict=True)):
            is_first = not (column or is_4bit)
            f(f"smuad {_HIGH}, {w}, {u}" if is_first else f"smlad {_HIGH}, {w}, {u}, {_HIGH}")
            f(f"sxtb16 {w}, {w}", f"smlad {low}, {w}, {u}, {low if column else _START}")
        f(f"sub {_HIGH}, {_HIGH}, {low}", f"add {even}, {even}, {low}, asr #8")
        f(f"add {odd}, {odd}, {_HIGH}, asr #16")
