"""The steps of `capsc_routing_run` in assembly. A step whose sizes are too large stays in C."""

from capsc.backends.api import Variants
from capsc.backends.arm.v6m.predict import Predict
from capsc.backends.arm.v6m.softmax import has_softmax, softmax
from capsc.backends.arm.v6m.thumb1 import HIGH, Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import (
    padded,
    portable_step,
    record_bytes,
    routing_kernel,
)
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable.specialized.predict import (
    PREDICT_STEPS,
    digits_of,
    has_short_inputs,
    interleave_rows,
    predict_steps,
)
from capsc.backends.portable.specialized.routing import (
    accumulate_purpose,
    couple,
    even_shares,
    has_short_outputs,
)
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.plan import Layer

_RECORD, _COUPLING, _TERM, _STRIDE, _COUPLING_OFFSET = "r0", "r4", "r5", "r6", "r7"
_PAIRS = ("r1", "r2", "r3")
_UNROLLED_RECORDS = 4
"""A block is padded to a multiple of so many input capsules."""

_MAC_CYCLES, _VALUE_CYCLES, _COUPLING_CYCLES = 4.25, 12, 40
"""A shift, a multiply, an add, half a fetch of the factor and a share of a load; 4 to round and
store a value, 3 for the logit and 5 for the sum; the record's loop, and its share of a softmax."""


def routing(layer: Layer, op: QRouting) -> Variants:
    def steps(ctx: EmitContext) -> tuple[dict[str, Field], Array]:
        symbols, weights = _predict_steps(ctx, op)
        if has_softmax(op):
            symbols["couple"] = softmax(op).define(ctx, "couple")
        else:
            symbols["couple"] = couple(ctx, op)
        if has_short_outputs(op):
            symbols["accumulate"] = _accumulate(op).define(ctx, "accumulate")
        else:
            symbols["accumulate"] = portable_step(ctx, op, "accumulate")
        return symbols, weights

    _, _, size, input_size = op.sizes
    row_cycles = _MAC_CYCLES * input_size + _VALUE_CYCLES
    return routing_kernel(op, size * row_cycles + _COUPLING_CYCLES, steps)


def _predict_steps(ctx: EmitContext, op: QRouting) -> tuple[dict[str, Field], Array]:
    if not has_short_inputs(op):
        return predict_steps(ctx, op)
    symbols: dict[str, Field] = {
        role: Predict(op, is_even).routine().define(ctx, role)
        for role, is_even in PREDICT_STEPS.items()
    }
    return symbols, interleave_rows(digits_of(op).pack(op.weights))


def _accumulate(op: QRouting) -> Routine:
    """Up to six sums stay in the high registers through the block."""
    (_, outputs, size, _), record = op.sizes, record_bytes(op)
    f = Function(
        "routing_accumulate_fn",
        accumulate_purpose(op),
        ("the records", "the number of input capsules", "the int64 sums"),
        {
            _RECORD: "the predictions in the current record; then the int64 sums, to be read",
            " ".join(_PAIRS): "pairs of predictions; then an int64 sum, and an int32 one",
            _COUPLING: "the coupling; then the sign of a sum",
            _TERM: "a product; then the int64 sums, to be written",
            _STRIDE: "bytes to the next input capsule's record",
            _COUPLING_OFFSET: "bytes from the predictions to their coupling",
            " ".join(HIGH): "int32 sums",
        },
    )
    f(f"str r0, {f.slot('records')}", f"str r2, {f.slot('sums')}")
    f(f"adds r1, #{_UNROLLED_RECORDS - 1}", "lsrs r1, r1, #2")
    f.set("r2", _UNROLLED_RECORDS * outputs * record)
    f("muls r1, r2", f"str r1, {f.slot('block bytes')}")
    f.put_number(outputs, f.slot("outputs"), "r1")
    with f.counted("outputs", "r1"):
        for values in even_shares(size, len(HIGH)):
            _sum_over_block(f, op, values, _UNROLLED_RECORDS if size <= 4 * len(HIGH) else 1)
            _add_to_totals(f, len(values))
        f(f"ldr r1, {f.slot('records')}", f"adds r1, #{record}", f"str r1, {f.slot('records')}")
    return f.routine()


def _sum_over_block(f: Function, op: QRouting, values: range, unrolled: int) -> None:
    record, sums = record_bytes(op), HIGH[: len(values)]
    pairs = _PAIRS[: padded(len(values)) // 2]
    f.comment("Sum some values of one output over the block")
    f(f"ldr {_RECORD}, {f.slot('records')}")
    f.advance(_RECORD, 2 * values[0], "r1")
    f(f"ldr r1, {f.slot('block bytes')}", f"add r1, {_RECORD}", f"str r1, {f.slot('end')}")
    f.set(_STRIDE, op.sizes.outputs * record - 4 * len(pairs))
    f.set(_COUPLING_OFFSET, record - 2 - 2 * values[0])
    f("movs r1, #0", *(f"mov {total}, r1" for total in sums))
    with f.loop():
        for _ in range(unrolled):
            f(f"ldrsh {_COUPLING}, [{_RECORD}, {_COUPLING_OFFSET}]")
            f(f"ldm {_RECORD}!, {{{', '.join(pairs)}}}", f"add {_RECORD}, {_STRIDE}")
            for d, total in enumerate(sums):
                pair = pairs[d // 2]
                f(f"asrs {_TERM}, {pair}, #16" if d % 2 else f"sxth {_TERM}, {pair}")
                f(f"muls {_TERM}, {_COUPLING}", f"add {total}, {_TERM}")
        f(f"ldr r1, {f.slot('end')}", f"cmp {_RECORD}, r1")


def _add_to_totals(f: Function, count: int) -> None:
    """Advances the slot of the int64 sums past them, and past the padding after an odd count."""
    f.comment("Add them to the int64 sums")
    f(f"ldr r0, {f.slot('sums')}", "movs r5, r0")
    for total in HIGH[:count]:
        f("ldm r0!, {r1, r2}", f"mov r3, {total}", "asrs r4, r3, #31")
        f("adds r1, r1, r3", "adcs r2, r4", "stm r5!, {r1, r2}")
    f.advance("r0", 8 * (count % 2), "r1")
    f(f"str r0, {f.slot('sums')}")
