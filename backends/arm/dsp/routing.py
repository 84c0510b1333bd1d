"""Routing: its softmax and its sums, and the choice of each step for a layer's sizes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import even_pass, predict
from capsc.backends.arm.dsp.registers import Block
from capsc.backends.arm.schedule import issue_cycles, scheduled
from capsc.backends.arm.thumb import LARGEST_OFFSET, REGISTERS, Function
from capsc.backends.common.flash import flash_of
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import (
    SUMMED_CAPSULES,
    describe,
    padded,
    portable_step,
    portable_weights,
    record_bytes,
    routing_kernel,
    worthwhile_repeats,
)
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import COUPLING_ONE
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_LOGITS = REGISTERS[4:]
_MOST_UNROLLED_OUTPUTS = 2 * len(_LOGITS)
_LARGEST_SIZE = 64

_MAC_CYCLES = 1.15
"""A word of four weights takes a load, 2 SMLAD and an SXTB16, and a share of a run of loads."""
_UNPACKING_CYCLES = 0.25
"""More for a 4-bit weight: a word of eight takes a shift and two masks, and saves a load."""
_PREDICTION_CYCLES = 4.3
"""One value of a prediction: 2.5 to pack and store it and add to the logit, 1.8 to accumulate."""
_COUPLING_CYCLES = 12
"""One logit: 2 to load and store, 3 for the largest, 4 for its exponential, an MLA, and a share
of the division."""
_BLOCK_CYCLES = 350
"""Starting on a block: about 200 in C, and 50 to enter and leave each of three routines."""
_BLOCK_CODE_BYTES = 1800
"""What runs for each block: about 800 of predictions, 350 each of couplings and sums, and the C.
Each loop fits a 1 KiB cache, but they evict one another."""
_LONG_BLOCKS = (32, 48, 64)
_LONG_BLOCK_BYTES = 8192
"""Records beyond this take so long to fill that starting on them hardly counts."""


def routing(layer: Layer, op: QRouting, target: Target) -> Variants:
    inputs, outputs, size, input_size = op.sizes
    if size > _LARGEST_SIZE:
        return []
    predicts = predict.suits(op)

    def steps(ctx: EmitContext) -> tuple[dict[str, Field], Array]:
        def step(name: str, body: Routine | None) -> tuple[str, str]:
            if body is None:
                return name, portable_step(ctx, op, name)
            return name, scheduled(body, target).define(ctx, name)

        def predictions(evenly: bool) -> Routine | None:
            return predict.Predict(op, evenly, target.dual_issue).routine() if predicts else None

        chosen = [step("accumulate", _accumulate(op))]
        weights = predict.pack_weights(op) if predicts else portable_weights(op)
        if even_pass.suits(op) and worthwhile_repeats(weights) is None:
            chosen.append(step("add_evenly", even_pass.add_evenly(op)))
        elif op.prior is None:
            chosen.append(step("predict_evenly", predictions(evenly=True)))
        if op.prior is not None or op.passes > 1:
            chosen.append(step("predict", predictions(evenly=False)))
            if op.softmax_over == "outputs":
                chosen.append(step("couple", None if op.coupling == "sigmoid" else _couple(op)))
        return dict(chosen), weights

    mac_cycles = _MAC_CYCLES + _UNPACKING_CYCLES * (op.weight_bits == 4)
    row_cycles = mac_cycles * padded(input_size) + _PREDICTION_CYCLES
    pair_cycles = issue_cycles(target, padded(size) * row_cycles + _COUPLING_CYCLES, 0)
    flash = flash_of(target)
    sweeps = op.passes * inputs / len(op.weights)
    stalls = round(flash.read_stalls(op.weights.size * op.weight_bits / 8, sweeps))
    block_cycles = issue_cycles(target, _BLOCK_CYCLES, 0)
    if not flash.holds_code(_BLOCK_CODE_BYTES):
        block_cycles += flash.fetch_stalls(_BLOCK_CODE_BYTES, _BLOCK_CODE_BYTES / 3)
    capsule_bytes = outputs * record_bytes(op)
    long_blocks = [n for n in _LONG_BLOCKS if n * capsule_bytes <= _LONG_BLOCK_BYTES and flash.wait]
    variants = routing_kernel(op, pair_cycles, steps, block_cycles, long_blocks)
    return [replace(v, cycles=v.cycles + stalls, stall_cycles=stalls) for v in variants]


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
    """Up to eight sums stay in registers through 16 capsules."""
    (_, outputs, size, _), record = op.sizes, record_bytes(op)
    f = Function(
        "routing_accumulate_fn",
        f"Adds a block's couplings times predictions to the outputs' sums, for {describe(op)}.",
        ("the records", "the number of input capsules", "the int64 sums"),
        {
            "r0": "the current record; then 1, to add an int32 to an int64",
            "r1": "rounds of 4 input capsules left; then this output's int64 sums",
            "r2-lr": "couplings in upper halves, pairs of predictions and int64 sums in the first"
            " of these, up to 8 int32 sums in the last",
        },
    )
    most_rounds = SUMMED_CAPSULES // 4
    f("add r1, r1, #3", "lsr r1, r1, #2")
    f.comment(f"Take up to {SUMMED_CAPSULES} input capsules")
    part = f.place()
    f(f"subs r3, r1, #{most_rounds}", f"str r3, {f.slot('later rounds')}")
    f("it gt", f"movgt r1, #{most_rounds}")
    f(f"str r1, {f.slot('rounds')}", f"str r0, {f.slot('records')}", f"str r2, {f.slot('sums')}")
    f.set("r3", outputs)
    f(f"str r3, {f.slot('outputs')}")
    output = f.place()
    width = padded(math.ceil(size / math.ceil(size / 8)))
    for first in range(0, size, width):
        _accumulate_values(f, op, range(first, min(first + width, size)))
    f(f"ldr r0, {f.slot('records')}", f"ldr r2, {f.slot('outputs')}")
    f.add("r0", "r0", record)
    f.add("r1", "r1", 8 * padded(size))
    f(f"str r0, {f.slot('records')}", f"str r1, {f.slot('sums')}")
    f("subs r2, r2, #1", f"str r2, {f.slot('outputs')}", f"bne {output}b")
    f.add("r0", "r0", (SUMMED_CAPSULES - 1) * outputs * record)
    f.add("r2", "r1", -8 * outputs * padded(size))
    f(f"ldr r1, {f.slot('later rounds')}", "cmp r1, #0", f"bgt {part}b")
    return f.routine()


def _accumulate_values(f: Function, op: QRouting, values: range) -> None:
    """Leaves the address of this output's sums in r1."""
    record, span = record_bytes(op), op.sizes.outputs * record_bytes(op)
    sums = dict(zip(values, REGISTERS[-len(values) :], strict=True))
    spare = REGISTERS[2 : -len(values)]
    f.comment("Sum some values of one output over those capsules")
    f(f"ldr r0, {f.slot('records')}", f"ldr r1, {f.slot('rounds')}")
    f(*(f"mov {register}, #0" for register in sums.values()))
    again, base, block = f.place(), 0, Block()
    for _ in range(4):
        if base + record > LARGEST_OFFSET:
            block.write(f, spare)
            f.add("r0", "r0", base)
            base, block = 0, Block()
        coupling = block.value(f"ldr {{}}, [r0, #{base + record - 4}]")
        predictions = {d: block.value(f"ldr {{}}, [r0, #{base + 2 * d}]") for d in values[::2]}
        for d, register in sums.items():
            pair = predictions[d - d % 2]
            block(f"smlat{'bt'[d % 2]} {register}, {coupling}, {pair}, {register}")
        base += span
    block.write(f, spare)
    f.add("r0", "r0", base)
    f("subs r1, r1, #1", f"bne {again}b", f"ldr r1, {f.slot('sums')}", "movs r0, #1")
    f.comment("Add them to the int64 sums")
    words = [("r1", 8 * d + half) for d in values for half in (0, 4)]
    halves = f.stream(words, spare[: len(spare) // 2 * 2])
    for d, register in sums.items():
        low, high = next(halves), next(halves)
        f(f"smlal {low}, {high}, {register}, r0")
        f(f"str {low}, [r1, #{8 * d}]", f"str {high}, [r1, #{8 * d + 4}]")
