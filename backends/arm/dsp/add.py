"""The sum of two tensors, a word of each at a time: one SMLAD weighs and adds a pair of values."""

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.pack import SIGNED_LOADS
from capsc.backends.arm.schedule import scheduled
from capsc.backends.arm.thumb import Function
from capsc.backends.common import pools
from capsc.backends.common.routine import Routine
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QAdd
from capsc.ir.plan import Layer, row_bytes
from capsc.ir.targets import Target

_WORDS = (("r3", "r4"), ("r5", "r6"))
_WEIGHTS, _BIAS, _MULTIPLIER, _OFFSET, _COUNT = "r9", "r10", "r11", "r12", "lr"
_VALUE_CYCLES = {1: 7, 2: 8}
"""By the bytes of an input value: SMLAD, SMMLAR, SSAT and a store; 1.5 or 1 to unpack; and an
eighth or a quarter of 5 for loads and 7 to loop."""
_PLAIN_VALUE_CYCLES = 3
"""An eighth of two LDM and an STM of four words, four QADD16, and 4 to loop."""


def add(layer: Layer, op: QAdd, target: Target) -> Variants:
    row, input_size = row_bytes(layer.inputs[0]), dtype_of(layer.inputs[0]).itemsize
    if row % 4 and layer.steps > 1:  # later rows would not start on a word
        return []
    if not all(-32768 <= weight < 32768 for weight in op.weights):
        return []
    cycles = _VALUE_CYCLES[input_size]
    return pools.pair_kernel(
        layer, cycles, lambda: scheduled(_body(op, row // input_size, input_size), target)
    )


def add_in_loop(layer: Layer, op: QAdd, target: Target) -> Variants:
    """A single row needs no driver, and terms with the scale of their sum need no multiplier."""
    size = dtype_of(layer.inputs[0]).itemsize
    values = row_bytes(layer.inputs[0]) // size
    is_plain = size == 2 and values % 4 == 0 and _only_saturates(op)

    def emit(ctx: EmitContext) -> str:
        ctx.use("rows")
        routine = _plain_sum(values) if is_plain else _body(op, values, size)
        rows = ", ".join(f"arena + {ctx.offset(x)}" for x in (layer.output, *layer.inputs))
        return f"{routine.define(ctx, 'add')}({rows});"

    return [
        Variant(cycles=values * _PLAIN_VALUE_CYCLES if is_plain else general.cycles, emit=emit)
        for general in add(layer, op, target)
        if layer.steps == 1
    ]


def _only_saturates(op: QAdd) -> bool:
    gains = {weight * op.multiplier.item() << op.shift for weight in op.weights}
    is_whole_range = (op.low, op.high) == (-32768, 32767)
    return gains == {1 << 32} and is_whole_range and not op.bias and not op.zero_point


def _plain_sum(values: int) -> Routine:
    f = Function(
        "rows_pair_fn",
        f"Adds two rows of {values} int16 values, with saturation.",
        pools.PAIR_ARGUMENTS,
        {
            "r0-r2": "the arguments, advancing",
            "r3-r6": "two values of a each, then their sums",
            "r7-r10": "two values of b each",
            _COUNT: "rounds left",
        },
    )
    count = 2 if values % 8 else 4
    a, b = ([f"r{first + n}" for n in range(count)] for first in (3, 7))
    f.set(_COUNT, values // (2 * count))
    again = f.place()
    f(f"ldm r1!, {{{', '.join(a)}}}", f"ldm r2!, {{{', '.join(b)}}}")
    f(*(f"qadd16 {x}, {x}, {y}" for x, y in zip(a, b, strict=True)))
    f(f"stm r0!, {{{', '.join(a)}}}", f"subs {_COUNT}, {_COUNT}, #1", f"bne {again}b")
    return f.routine()


def _body(op: QAdd, values: int, input_size: int) -> Routine:
    size, batch = op.bits // 8, 8 // input_size
    f = Function(
        "rows_pair_fn",
        f"Adds two rows of {values} int{8 * input_size} values, and requantizes the sums"
        f" to int{op.bits}.",
        pools.PAIR_ARGUMENTS,
        {
            "r0-r2": "the arguments, advancing",
            "r3-r6": "input values, from a and b in turn",
            "r7 r8": "a value of a beside one of b, then their result",
            _WEIGHTS: "the weights of a and b, as halfwords",
            _BIAS: "the bias",
            _MULTIPLIER: "the multiplier",
            _OFFSET: "the output offset",
            _COUNT: f"rounds of {batch} values left",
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

    if values >= batch:
        f.comment("Two words of each input at a time")
        f.set(_COUNT, values // batch)
        again = f.place()
        f.load(
            (x, (f"r{1 + n}", 4 * w)) for w, pair in enumerate(_WORDS) for n, x in enumerate(pair)
        )
        for word, (a, b) in enumerate(_WORDS):
            for half, pack in enumerate((f"pkhbt r7, {a}, {b}, lsl", f"pkhtb r7, {b}, {a}, asr")):
                f(f"{pack} #16")
                if input_size == 2:
                    finish("r7", 2 * word + half)
                    continue
                f("sxtb16 r8, r7", "sxtb16 r7, r7, ror #8")
                finish("r8", 4 * word + 2 * half)
                finish("r7", 4 * word + 2 * half + 1)
        f("add r1, r1, #8", "add r2, r2, #8", f"add r0, r0, #{batch * size}")
        f(f"subs {_COUNT}, {_COUNT}, #1", f"bne {again}b")
    if values % batch:
        f.comment("The last values, one at a time")
    for index in range(values % batch):
        at = index * input_size
        f.load([("r3", ("r1", at)), ("r4", ("r2", at))], SIGNED_LOADS[input_size])
        f("pkhbt r3, r3, r4, lsl #16")
        finish("r3", index)
    return f.routine()
