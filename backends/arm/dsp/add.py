"""The sum of two tensors, a word of each at a time: one SMLAD weighs and adds a pair of values."""

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.thumb import Function
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.ir.ops import QAdd
from capsc.ir.plan import Layer, row_bytes

_WORDS = (("r3", "r4"), ("r5", "r6"))
_WEIGHTS, _BIAS, _MULTIPLIER, _OFFSET, _COUNT = "r9", "r10", "r11", "r12", "lr"
_VALUE_CYCLES = 7
"""SMLAD, SMMLAR, SSAT and a store, 1.5 to unpack, and an eighth of 5 for loads and 7 to loop."""


def add(layer: Layer, op: QAdd) -> Variants:
    values = row_bytes(layer.inputs[0])
    if values % 4 and layer.steps > 1:  # later rows would not start on a word
        return []
    return pools.pair_kernel(layer, _VALUE_CYCLES, lambda: _body(op, values))


def _body(op: QAdd, values: int) -> Routine:
    size = op.bits // 8
    f = Function(
        "rows_pair_fn",
        f"Adds two rows of {values} int8 values, and requantizes the sums to int{op.bits}.",
        pools.PAIR_ARGUMENTS,
        {
            "r0-r2": "the arguments, advancing",
            "r3-r6": "input values, from a and b in turn",
            "r7 r8": "a value of a beside one of b, then their result",
            _WEIGHTS: "the weights of a and b, as halfwords",
            _BIAS: "the bias",
            _MULTIPLIER: "the multiplier",
            _OFFSET: "the output offset",
            _COUNT: "rounds of 8 values left",
        },
    )
    f.set(_WEIGHTS, op.weights[1] << 16 | op.weights[0] & 0xFFFF)
    f.set(_BIAS, op.bias)
    f.set(_MULTIPLIER, op.multiplier.item())
    f.set(_OFFSET, tiles.offset_of(op))

    def finish(pair: str, index: int) -> None:
        f(f"smlad {pair}, {pair}, {_WEIGHTS}, {_BIAS}")
        if op.shift:
            f(f"lsl {pair}, {pair}, #{op.shift}")
        tiles.round_sum(f, op, pair, _MULTIPLIER, _OFFSET)
        f(f"{'strb' if size == 1 else 'strh'} {pair}, [r0, #{index * size}]")

    if values >= 8:
        f.comment("Eight values at a time")
        f.set(_COUNT, values // 8)
        again = f.place()
        f.load(
            (x, (f"r{1 + n}", 4 * w)) for w, pair in enumerate(_WORDS) for n, x in enumerate(pair)
        )
        for word, (a, b) in enumerate(_WORDS):
            for half, pack in enumerate((f"pkhbt r7, {a}, {b}, lsl", f"pkhtb r7, {b}, {a}, asr")):
                f(f"{pack} #16", "sxtb16 r8, r7", "sxtb16 r7, r7, ror #8")
                finish("r8", 4 * word + 2 * half)
                finish("r7", 4 * word + 2 * half + 1)
        f("add r1, r1, #8", "add r2, r2, #8", f"add r0, r0, #{8 * size}")
        f(f"subs {_COUNT}, {_COUNT}, #1", f"bne {again}b")
    if values % 8:
        f.comment("The last values, one at a time")
    for index in range(values % 8):
        f.load([("r3", ("r1", index)), ("r4", ("r2", index))], "ldrsb")
        f("pkhbt r3, r3, r4, lsl #16")
        finish("r3", index)
    return f.routine()
