"""Routing: its softmax and its sums, and the choice of steps for a layer."""

from dataclasses import replace
from functools import partial

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.arm.helium.block import Block
from capsc.backends.arm.helium.predict import LARGEST_INPUT, Predictions
from capsc.backends.common.routing import padded, routing_fields, state_regions
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.arithmetic import EXP_TABLE
from capsc.ir.graph import Array
from capsc.ir.ops import QRouting
from capsc.ir.ops.routing import COUPLING_ONE
from capsc.ir.plan import Layer

_LENGTHS = (8, 16, 24, 32)
_BLOCK_CYCLES, _FLUSH_CYCLES, _SOFTMAX_CYCLES = 250, 3, 6
"""Roughly: the calls for a block, adding its share to one sum, and one coupling."""
_MOST_OUTPUTS = 12
"""That a loop of the softmax is unrolled for."""


def routing(layer: Layer, op: QRouting) -> Variants:
    inputs, outputs, size, input_size = op.sizes
    if input_size > LARGEST_INPUT:
        return []
    blocks = [Block(op, length) for length in _LENGTHS if length < inputs + 8]
    by_size = {sum(block.regions.values()): block for block in blocks}

    def cycles(block: Block) -> int:
        each = _BLOCK_CYCLES + outputs * size * (_FLUSH_CYCLES + block.length / 4)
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
        steps["predict_evenly"] = predictions.text(with_logits=False)
    else:
        steps["add_prior"] = _add_prior(block)
    if op.prior is not None or op.passes > 1:
        steps["predict"] = predictions.text(with_logits=True)
        if op.softmax_over == "outputs":
            steps["couple"] = _couple_over_outputs(block)
        else:
            steps |= {"find_peaks": _find_peaks(block), "couple": _couple_over_inputs(block)}
    stored = replace(op, prior=_by_block(op.prior, block), offset=_by_block(op.offset, block))
    routing = routing_fields(ctx, stored, predictions.pack()[None]) | {"block": block.length}
    return {
        "routing": routing | {name: block.offset(name) for name in state_regions(op)},
        "couplings": block.offset("couplings"),
        "block_weight_bytes": predictions.block_weight_bytes,
        **{name: ctx.routine(name, "capsc_routing_step_fn", body) for name, body in steps.items()},
    }


def _by_block(pairs: Array | None, block: Block) -> Array | None:
    """[I, J] to [blocks, J, block]"""
    if pairs is None:
        return None
    whole = np.pad(pairs, [(0, -len(pairs) % block.length), (0, 0)])
    return whole.reshape(-1, block.length, pairs.shape[1]).swapaxes(1, 2)


def _add_prior(block: Block) -> str:
    f, shift = VectorFunction(), block.op.logit_shift
    block.point(f, r0="logits")
    with f.loop(block.op.sizes[1] * block.length // 4):
        f("vldrh.s32 q0, [r1], #8", f"vshl.i32 q0, q0, #{shift}", "vldrw.u32 q1, [r0]")
        f("vadd.i32 q0, q0, q1", "vstrw.32 q0, [r0], #16")
    return f.text()


def _prepare_exponentials(f: VectorFunction) -> None:
    f(f"movw r12, #{len(EXP_TABLE) - 1}", "vdup.32 q3, r12")


def _exponentials(f: VectorFunction, op: QRouting) -> None:
    """Of the logits in q0, into q1. The table is at r1, the peaks in q2, its last index in q3."""
    f("vsub.i32 q0, q2, q0", *[f"vrshr.u32 q0, q0, #{op.logit_shift}"] * (op.logit_shift > 0))
    f("vmin.u32 q0, q0, q3", "vldrh.u32 q1, [r1, q0, uxtw #1]")


def _couple_over_outputs(block: Block) -> str:
    """The softmaxes of four input capsules run side by side."""
    f, outputs, row = VectorFunction(), block.op.sizes[1], 4 * block.length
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
        f(f"vldrw.u32 q2, [r0], #{row}", "vmov.i32 q4, #0")
        f.repeat(outputs - 1, find_peak, _MOST_OUTPUTS)
        f.repeat(outputs, exponentiate, _MOST_OUTPUTS)
        f.comment("The reciprocals of the totals, times 2^15 for a doubling multiply")
        f("vshr.u32 q0, q4, #1", f"vorr.i32 q0, #{COUPLING_ONE << 16}")
        for lanes in ((2, 0), (3, 1)):
            f("vmov r4, r5, q0[{}], q0[{}]".format(*lanes))
            f("vmov r6, r7, q4[{}], q4[{}]".format(*lanes), "udiv r4, r4, r6", "udiv r5, r5, r7")
            f("vmov q4[{}], q4[{}], r4, r5".format(*lanes))
        f("vshl.i32 q4, q4, #15")
        f.repeat(outputs, normalise, _MOST_OUTPUTS)
        f.add("r0", "r0", 16 - outputs * row)
        f.add("r3", "r3", 8 - outputs * row // 2)
    return f.text()


def _find_peaks(block: Block) -> str:
    f = VectorFunction()
    block.point(f, r3="peaks", r0="logits")
    with f.loop(block.op.sizes[1], "r12"):
        f("ldr r4, [r3]", "mov r1, r0", f"add r0, r0, #{4 * block.length}")
        with f.over_lanes("r2", 32):
            f("vldrw.u32 q0, [r1], #16", "vmaxv.s32 r4, q0")
        f("str r4, [r3], #4")
    return f.text()


def _couple_over_inputs(block: Block) -> str:
    f, outputs = VectorFunction(), block.op.sizes[1]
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
    return f.text()


def _accumulate(block: Block) -> str:
    """An output's couplings stay in registers while each of its sums takes a dot product."""
    f, (_, outputs, size, _), vectors = VectorFunction(), block.op.sizes, block.length // 8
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
    return f.text()
