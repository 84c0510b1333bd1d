"""Routing: its softmax and its sums, and the choice of steps for a layer."""

from dataclasses import replace
from functools import partial

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.arm.helium.block import Block
from capsc.backends.arm.helium.predict import LARGEST_INPUT, Predictions
from capsc.backends.common.routine import Routine
from capsc.backends.common.routing import padded, routing_fields, state_regions, worthwhile_repeats
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.arithmetic import EXP_TABLE
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import COUPLING_ONE
from capsc.ir.plan import Layer

_LENGTHS = (8, 16, 24, 32)
"""The input capsules that a block may hold: an output's couplings fill one to four vectors."""
_BLOCK_CYCLES = 250
"""Four or five calls from C for each block, at about 50 each with their arguments and saves."""
_FLUSH_CYCLES = 3
"""The LDRD and STRD of one int64 sum."""
_ACCUMULATE_CYCLES = 2 / 8
"""One prediction: a VMLALDAVA takes 8 in 2 cycles, and hides their load."""
_SOFTMAX_CYCLES = 6
"""One coupling: a quarter of about 12 vector instructions of 2 cycles."""
_MOST_OUTPUTS = 12
"""The most outputs that a loop of the softmax is unrolled for."""
_EXPONENTIAL_REGISTERS = {
    "r1": "the table",
    "q0": "logits",
    "q1": "their exponentials",
    "q2": "the largest logits",
    "q3": "the table's last index",
}


def routing(layer: Layer, op: QRouting) -> Variants:
    inputs, outputs, size, input_size = op.sizes
    if input_size > LARGEST_INPUT:
        return []
    blocks = [Block(op, length) for length in _LENGTHS if length < inputs + 8]
    by_size = {sum(block.regions.values()): block for block in blocks}

    def cycles(block: Block) -> int:
        one_sum = _FLUSH_CYCLES + block.length * _ACCUMULATE_CYCLES
        each = _BLOCK_CYCLES + outputs * size * one_sum
        pairs = inputs * outputs * (Predictions(block).cycles() + _SOFTMAX_CYCLES)
        return round(op.passes * (-(-inputs // block.length) * each + pairs))

    def emit(block: Block, ctx: EmitContext) -> str:
        block = replace(block, start=ctx.scratch.offset)
        return ctx.call("routing_lanes", _fields(ctx, block))

    return [
        Variant(
            id=f"block_{block.length}",
            scratch_bytes=room,
            cycles=cycles(block),
            emit=partial(emit, block),
        )
        for room, block in by_size.items()
    ]


def _fields(ctx: EmitContext, block: Block) -> dict[str, Field]:
    op, predictions = block.op, Predictions(block)
    steps = {"widen": predictions.widen(), "accumulate": _accumulate(block)}
    if op.prior is None:
        steps["predict_evenly"] = predictions.routine(with_logits=False)
    else:
        steps["add_prior"] = _add_prior(block)
    if op.prior is not None or op.passes > 1:
        steps["predict"] = predictions.routine(with_logits=True)
        if op.coupling == "sigmoid":
            steps["couple"] = _couple_by_sigmoid(block)
        elif op.softmax_over == "outputs":
            steps["couple"] = _couple_over_outputs(block)
        else:
            steps |= {"find_peaks": _find_peaks(block), "couple": _couple_over_inputs(block)}
    stored = replace(op, prior=_by_block(op.prior, block), offset=_by_block(op.offset, block))
    symbols = {name: body.define(ctx, name) for name, body in steps.items()}
    weights, stride = predictions.pack_weights(), predictions.block_weight_bytes
    blocks = np.pad(weights, (0, -len(weights) % stride)).reshape(-1, stride) if stride else None
    if blocks is not None and (repeats := worthwhile_repeats(blocks)):
        table = ctx.array("distinct_weights", np.pad(repeats.distinct.ravel(), (0, 8)))
        for name in sorted(symbols.keys() & {"predict", "predict_evenly"}):
            symbols[name] = _indirect(ctx, name, symbols[name], table, stride)
        weights = repeats.kinds.astype(np.uint16)
        stride = weights.itemsize
    routing = routing_fields(ctx, stored, weights[None]) | {"block": block.length}
    return {
        "routing": routing | {name: block.offset(name) for name in state_regions(op)},
        "couplings": block.offset("couplings"),
        "block_weight_bytes": stride,
        **symbols,
    }


def _indirect(ctx: EmitContext, role: str, step: str, table: Field, stride: int) -> str:
    """A step that is given the number of a block's weights in `table`, in place of the weights."""
    name = f"layer{ctx.number}_{role}_tied"
    ctx.use("routing_lanes")
    ctx.definitions.append(
        f"static void {name}(int8_t *arena, const void *number, int32_t count, int32_t at) {{\n"
        f"    {step}(arena, {table} + *(const uint16_t *)number * {stride}, count, at);\n}}"
    )
    return name


def _by_block(pairs: Array | None, block: Block) -> Array | None:
    """[I, J] to [blocks, J, block]"""
    if pairs is None:
        return None
    whole = np.pad(pairs, [(0, -len(pairs) % block.length), (0, 0)])
    return whole.reshape(-1, block.length, pairs.shape[1]).swapaxes(1, 2)


def _add_prior(block: Block) -> Routine:
    shift = block.op.logit_shift
    f = block.function(
        "Adds the prior to the logits",
        {"r0 q1": "the logits", "r1 q0": "the prior", "lr": "vectors left"},
        constants="the block's int16 prior",
    )
    block.point(f, r0="logits")
    with f.loop(block.op.sizes.outputs * block.length // 4):
        f("vldrh.s32 q0, [r1], #8", f"vshl.i32 q0, q0, #{shift}", "vldrw.u32 q1, [r0]")
        f("vadd.i32 q0, q0, q1", "vstrw.32 q0, [r0], #16")
    return f.routine()


def _prepare_exponentials(f: VectorFunction) -> None:
    f(f"movw r12, #{len(EXP_TABLE) - 1}", "vdup.32 q3, r12")


def _exponentials(f: VectorFunction, op: QRouting) -> None:
    """Look up exp(logit − largest logit), with the registers of `_EXPONENTIAL_REGISTERS`."""
    f("vsub.i32 q0, q2, q0")
    _look_up(f, op)


def _look_up(f: VectorFunction, op: QRouting) -> None:
    """Load q1 with the table's entries for q0, which is in the units of logits and not negative."""
    f(*[f"vrshr.u32 q0, q0, #{op.logit_shift}"] * (op.logit_shift > 0))
    f("vmin.u32 q0, q0, q3", "vldrh.u32 q1, [r1, q0, uxtw #1]")


def _couple_over_outputs(block: Block) -> Routine:
    """The softmaxes of four input capsules run side by side."""
    outputs, row = block.op.sizes.outputs, 4 * block.length
    f = block.function(
        "Turns logits into couplings by a softmax over the outputs",
        {
            "r0": "the logits",
            "r2": "rounds of 4 input capsules left",
            "r3": "the couplings",
            "r4-r7": "dividends and divisors",
            "r12": "scratch",
            "lr": "rounds of outputs left",
            **_EXPONENTIAL_REGISTERS,
            "q4": "the sums of the exponentials, then their reciprocals",
        },
        constants="the table of exponentials",
    )
    block.point(f, r3="couplings", r0="logits")
    _prepare_exponentials(f)
    f("add r2, r2, #3", "lsr r2, r2, #2")

    def find_peak(count: int) -> None:
        for _ in range(count):
            f(f"vldrw.u32 q0, [r0], #{row}", "vmax.s32 q2, q2, q0")

    def exponentiate(count: int) -> None:
        for _ in range(count):
            f(f"vldrw.u32 q0, [r0, #-{row}]!")
            _exponentials(f, block.op)
            f("vadd.i32 q4, q4, q1", "vstrw.32 q1, [r0]")

    def normalise(count: int) -> None:
        for _ in range(count):
            f(f"vldrw.u32 q0, [r0], #{row}", "vqrdmulh.s32 q0, q0, q4")
            f(f"vstrh.32 q0, [r3], #{row // 2}")

    with f.loop("r2", "r2"):
        f.comment("Find the largest logits")
        f(f"vldrw.u32 q2, [r0], #{row}", "vmov.i32 q4, #0")
        f.repeat(outputs - 1, find_peak, _MOST_OUTPUTS)
        if block.op.coupling == "leaky":
            f.comment("The leak is one more logit, of 0")
            f("vmax.s32 q2, q2, q4", "vmov.i32 q0, #0")
            _exponentials(f, block.op)
            f("vadd.i32 q4, q4, q1")
        f.comment("Look up the exponentials, and sum them")
        f.repeat(outputs, exponentiate, _MOST_OUTPUTS)
        f.comment("The reciprocals of the totals, times 2^15 for a doubling multiply")
        f("vshr.u32 q0, q4, #1", f"vorr.i32 q0, #{COUPLING_ONE << 16}")
        for lanes in ((2, 0), (3, 1)):
            f("vmov r4, r5, q0[{}], q0[{}]".format(*lanes))
            f("vmov r6, r7, q4[{}], q4[{}]".format(*lanes), "udiv r4, r4, r6", "udiv r5, r5, r7")
            f("vmov q4[{}], q4[{}], r4, r5".format(*lanes))
        f("vshl.i32 q4, q4, #15")
        f.comment("Multiply by them, and store the couplings")
        f.repeat(outputs, normalise, _MOST_OUTPUTS)
        f.add("r0", "r0", 16 - outputs * row)
        f.add("r3", "r3", 8 - outputs * row // 2)
    return f.routine()


def _couple_by_sigmoid(block: Block) -> Routine:
    f = block.function(
        "Turns logits into couplings by a sigmoid",
        {
            "r0": "the logits",
            "r1": "the table",
            "r2": "a coupling of 1/2",
            "r3": "the couplings",
            "r12": "scratch",
            "lr": "vectors left",
            "q0": "the magnitudes of the logits",
            "q1": "couplings",
            "q2": "logits, then -1 where they are negative",
            "q3": "the table's last index",
        },
        constants="the table of sigmoid(x) - 1/2",
    )
    block.point(f, r3="couplings", r0="logits")
    _prepare_exponentials(f)
    f(f"movw r2, #{COUPLING_ONE // 2}")
    with f.loop(block.op.sizes.outputs * block.length // 4):
        f("vldrw.u32 q2, [r0], #16", "vabs.s32 q0, q2")
        _look_up(f, block.op)
        f("vshr.s32 q2, q2, #31", "veor q1, q1, q2", "vsub.i32 q1, q1, q2")
        f("vadd.i32 q1, q1, r2", "vstrh.32 q1, [r3], #8")
    return f.routine()


def _find_peaks(block: Block) -> Routine:
    f = block.function(
        "Raises each output's peak to its largest logit",
        {
            "r0 r1": "this output's logits, and the place in them",
            "r2 lr": "the number of input capsules, and those left",
            "r3": "the peaks",
            "r4": "this output's peak",
            "r12": "outputs left",
            "q0": "logits",
        },
    )
    block.point(f, r3="peaks", r0="logits")
    with f.loop(block.op.sizes.outputs, "r12"):
        f("ldr r4, [r3]", "mov r1, r0", f"add r0, r0, #{4 * block.length}")
        with f.over_lanes("r2", 32):
            f("vldrw.u32 q0, [r1], #16", "vmaxv.s32 r4, q0")
        f("str r4, [r3], #4")
    return f.routine()


def _couple_over_inputs(block: Block) -> Routine:
    outputs = block.op.sizes.outputs
    f = block.function(
        "Turns logits into exponentials, and adds them to each output's total",
        {
            "r0 r5": "this output's logits, and the place in them",
            "r2 lr": "the number of input capsules, and those left",
            "r3": "the peaks",
            "r4": "this output's peak, then its total",
            "r8 r6": "this output's couplings, and the place in them",
            "r7": "the totals",
            "r12": "outputs left",
            **_EXPONENTIAL_REGISTERS,
        },
        constants="the table of exponentials",
    )
    block.point(f, r3="peaks", r8="couplings", r0="logits")
    f.add("r7", "r3", 4 * outputs)
    _prepare_exponentials(f)
    with f.loop(outputs, "r12"):
        f("ldr r4, [r3], #4", "vdup.32 q2, r4", "ldr r4, [r7]", "mov r5, r0", "mov r6, r8")
        with f.over_lanes("r2", 32):
            f("vldrw.u32 q0, [r5], #16")
            _exponentials(f, block.op)
            f("vrshr.u32 q1, q1, #3", "vaddva.u32 r4, q1", "vstrh.32 q1, [r6], #8")
        f("str r4, [r7], #4", f"add r0, r0, #{4 * block.length}")
        f(f"add r8, r8, #{2 * block.length}")
    return f.routine()


def _accumulate(block: Block) -> Routine:
    """An output's couplings stay in registers while each of its sums takes a dot product."""
    (_, outputs, size, _), vectors = block.op.sizes, block.length // 8
    f = block.function(
        "Adds couplings times predictions to the outputs' sums",
        {
            "r0": "the predictions",
            "r1": "the couplings",
            "r2 lr": "loop counters",
            "r3": "the sums",
            "r4 r5": "one int64 sum",
            "q0": "8 predictions",
            "q1-q4": "this output's couplings",
        },
        constants="the block's int16 couplings",
        at="the offset of the int64 sums in the arena",
    )
    f("add r3, r3, r0")
    block.point(f, r0="predictions")

    def sums(count: int) -> None:
        for _ in range(count):
            f("ldrd r4, r5, [r3]")
            for vector in range(vectors):
                f("vldrh.u16 q0, [r0], #16", f"vmlaldava.s16 r4, r5, q0, q{1 + vector}")
            f("strd r4, r5, [r3], #8")

    with f.loop(outputs, "lr" if size <= 16 else "r2"):
        f(*(f"vldrh.u16 q{1 + vector}, [r1], #16" for vector in range(vectors)))
        f.repeat(size, sums, 16)
        f.add("r3", "r3", 8 * (padded(size) - size))
    return f.routine()
