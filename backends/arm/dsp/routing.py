"""Routing: its softmax and its sums, and the choice of each step for a layer's sizes."""

import math
from collections.abc import Callable, Sequence

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import predict
from capsc.backends.arm.thumb import LARGEST_OFFSET, REGISTERS, Function
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import (
    describe,
    padded,
    portable_step,
    portable_weights,
    record_bytes,
    routing_kernel,
)
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import COUPLING_ONE
from capsc.ir.plan import Layer

_LOGITS = REGISTERS[4:]
_MOST_UNROLLED_OUTPUTS = 2 * len(_LOGITS)
_LARGEST_SIZE = 64

_MAC_CYCLES = 1.15
"""A word of four weights takes a load, 2 SMLAD and an SXTB16, and a share of a run of loads."""
_PREDICTION_CYCLES = 4.3
"""One value of a prediction: 2.5 to pack and store it and add to the logit, 1.8 to accumulate."""
_COUPLING_CYCLES = 12
"""One logit: 2 to load and store, 3 for the largest, 4 for its exponential, an MLA, and a share
of the division."""


def routing(layer: Layer, op: QRouting) -> Variants:
    _, _, size, input_size = op.sizes
    if size > _LARGEST_SIZE:
        return []
    predicts = predict.suits(op)

    def steps(ctx: EmitContext) -> tuple[dict[str, Field], Array]:
        def step(name: str, body: Routine | None) -> tuple[str, str]:
            if body is None:
                return name, portable_step(ctx, op, name)
            return name, body.define(ctx, name)

        chosen = [step("accumulate", _accumulate(op))]
        if op.prior is None:
            body = predict.Predict(op, evenly=True).routine() if predicts else None
            chosen.append(step("predict_evenly", body))
        if op.prior is not None or op.passes > 1:
            chosen.append(
                step("predict", predict.Predict(op, evenly=False).routine() if predicts else None)
            )
            if op.softmax_over == "outputs":
                chosen.append(step("couple", None if op.coupling == "sigmoid" else _couple(op)))
        return dict(chosen), predict.pack_weights(op) if predicts else portable_weights(op)

    row_cycles = _MAC_CYCLES * padded(input_size) + _PREDICTION_CYCLES
    return routing_kernel(op, padded(size) * row_cycles + _COUPLING_CYCLES, steps)


def _couple(op: QRouting) -> Routine:
    """Up to ten logits stay in registers from start to end."""
    outputs, record = op.sizes.outputs, record_bytes(op)
    is_leaky = op.coupling == "leaky"
    softmax = "leaky softmax" if is_leaky else "softmax"
    shift = f", asr #{op.logit_shift}" if op.logit_shift else ""
    f = Function(
        "routing_couple_fn",
        f"Turns each input capsule's logits into couplings by a {softmax}, for {describe(op)}.",
        ("the records", "the number of input capsules", "the table of exponentials"),
        {
            "r0": "this capsule's first logit",
            "r1": "the largest logit, plus rounding; then the rounding of the couplings",
            "r2": "the table",
            "r3": "the largest logit; then the sum of the exponentials; then its reciprocal",
            " ".join(_LOGITS): "logits, exponentials, couplings; lr counts a loop over outputs",
        },
    )
    peak = total = "r3"
    f(f"str r1, {f.slot('count')}")
    f.add("r0", "r0", record - 4)
    capsule = f.place()

    def each_run(body: Callable[[Sequence[str]], None], loads: bool, stores: bool) -> None:
        """Apply `body` to all the logits of a capsule, a run of registers at a time."""
        looped = outputs > _MOST_UNROLLED_OUTPUTS
        width = len(_LOGITS) - looped
        rounds, spills = outputs // width * looped, outputs > width

        def run(first: int, end: int) -> None:
            held = [(_LOGITS[j - first], ("r0", j * record)) for j in range(first, end)]
            f.load(held if loads or spills else [])
            body([register for register, _ in held])
            if stores:
                f(*(f"str {register}, [r0, #{offset}]" for register, (_, offset) in held))

        if looped:
            f.set("lr", rounds)
            again = f.place()
            run(0, width)
            f.add("r0", "r0", width * record)
            f("subs lr, lr, #1", f"bne {again}b")
        for first in range(0, outputs - rounds * width, width):
            run(first, min(first + width, outputs - rounds * width))
        f.add("r0", "r0", -rounds * width * record)

    def find_peak(logits: Sequence[str]) -> None:
        for logit in logits:
            f(f"cmp {logit}, {peak}", "it gt", f"movgt {peak}, {logit}")

    def exponentiate(logits: Sequence[str]) -> None:
        for logit in logits:
            f(f"sub {logit}, r1, {logit}", f"usat {logit}, #9, {logit}{shift}")
        f(*(f"ldrh {logit}, [r2, {logit}, lsl #1]" for logit in logits))
        f(*(f"add {total}, {total}, {logit}" for logit in logits))

    def normalise(exponentials: Sequence[str]) -> None:
        f(*(f"mla {e}, {e}, r3, r1" for e in exponentials))

    f.comment("Find the largest logit")
    f.set(peak, 0 if is_leaky else 1 << 31)
    each_run(find_peak, loads=True, stores=False)
    f.comment("Look up the exponentials, and sum them")
    f.add("r1", peak, 1 << op.logit_shift >> 1)
    if is_leaky:  # the sum starts at the exponential of the leak, whose logit is 0
        f(f"usat {total}, #9, r1{shift}", f"ldrh {total}, [r2, {total}, lsl #1]")
    else:
        f.set(total, 0)
    each_run(exponentiate, loads=False, stores=outputs > len(_LOGITS))
    f.comment("Divide by the sum")
    f(f"lsr r1, {total}, #1", f"add r1, r1, #{COUPLING_ONE << 16}", f"udiv r3, r1, {total}")
    f.set("r1", 1 << 15)
    each_run(normalise, loads=False, stores=True)
    f.add("r0", "r0", outputs * record)
    f.count_down("count", "r1", capsule)
    return f.routine()


def _accumulate(op: QRouting) -> Routine:
    """Up to eight sums stay in registers through the block."""
    (_, outputs, size, _), record = op.sizes, record_bytes(op)
    f = Function(
        "routing_accumulate_fn",
        f"Adds a block's couplings times predictions to the outputs' sums, for {describe(op)}.",
        ("the records", "the number of input capsules", "the int64 sums"),
        {
            "r0": "the current record",
            "r1": "rounds of 4 input capsules left; then this output's int64 sums",
            "r2": "the coupling, in its upper half; then, with r3, an int64 sum",
            "r3-lr": "pairs of predictions in the first of these, up to 8 int32 sums in the last",
        },
    )
    f("add r1, r1, #3", "lsr r1, r1, #2", f"str r1, {f.slot('rounds')}")
    f(f"str r0, {f.slot('records')}", f"str r2, {f.slot('sums')}")
    f.set("r3", outputs)
    f(f"str r3, {f.slot('outputs')}")
    output = f.place()
    width = padded(math.ceil(size / math.ceil(size / 8)))
    for first in range(0, size, width):
        _accumulate_values(f, op, range(first, min(first + width, size)))
    f(f"ldr r0, {f.slot('records')}")
    f.add("r0", "r0", record)
    f.add("r1", "r1", 8 * padded(size))
    f(f"str r0, {f.slot('records')}", f"str r1, {f.slot('sums')}")
    f.count_down("outputs", "r2", output)
    return f.routine()


def _accumulate_values(f: Function, op: QRouting, values: range) -> None:
    """Leaves the address of this output's sums in r1."""
    record, span = record_bytes(op), op.sizes.outputs * record_bytes(op)
    sums = dict(zip(values, REGISTERS[-len(values) :], strict=True))
    coupling, spare = "r2", REGISTERS[3 : -len(values)]
    f.comment("Sum some values of one output over the block")
    f(f"ldr r0, {f.slot('records')}", f"ldr r1, {f.slot('rounds')}")
    f(*(f"mov {register}, #0" for register in sums.values()))
    again, base = f.place(), 0
    for _ in range(4):
        if base + record > LARGEST_OFFSET:
            f.add("r0", "r0", base)
            base = 0
        f.load([(coupling, ("r0", base + record - 4))])
        predictions = f.stream([("r0", base + 2 * d) for d in values[::2]], spare)
        for d, p in zip(values[::2], predictions, strict=True):
            for lane in (lane for lane in (0, 1) if d + lane in sums):
                f(f"smlat{'bt'[lane]} {sums[d + lane]}, {coupling}, {p}, {sums[d + lane]}")
        base += span
    f.add("r0", "r0", base)
    f("subs r1, r1, #1", f"bne {again}b", f"ldr r1, {f.slot('sums')}")
    f.comment("Add them to the int64 sums")
    for d, register in sums.items():
        f(f"ldrd r2, r3, [r1, #{8 * d}]", f"adds r2, r2, {register}")
        f(f"adc r3, r3, {register}, asr #31", f"strd r2, r3, [r1, #{8 * d}]")
