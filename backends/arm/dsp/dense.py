"""Dense layers of one pixel: the layout of the weights, and the routine that runs it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp.dense_input import Needs, widen
from capsc.backends.arm.dsp.dense_loop import Loop
from capsc.backends.arm.dsp.dense_weights import Matrix, Run
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.schedule import issue_cycles, scheduled
from capsc.backends.arm.thumb import Function
from capsc.backends.common.routine import Routine
from capsc.backends.emit.context import EmitContext
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer
from capsc.ir.targets import Target

_CALL_CYCLES = 40
"""Setting the arguments, and saving and restoring registers."""
_WIDENING_CYCLES = 1.7
"""For an input: a sixteenth of an LDM of 4 words, 8 SXTAB16, an STM of 8 and 4 to loop."""
_SUMMING_CYCLES, _CROSSING_CYCLES = 0.6, 0.25
"""For an input: a sixteenth of 9 additions where fields have offsets, and a quarter of an SMLAD."""


def dense(layer: Layer, op: QConv, target: Target) -> Variants:
    """The input is widened into the scratch once, or else as each group reads it."""
    *pixels, inputs = layer.input_shapes[0]
    if not op.is_pointwise or math.prod(pixels) > 1:
        return []
    variants = []
    for in_place in (False, True) if inputs % 4 == 0 else (False,):
        matrix = Matrix(op, centre=0 if in_place else op.input_zero_point)
        ways = (_Dense(matrix, runs, target, in_place) for runs in matrix.layouts())
        best = min(ways, key=lambda way: way.cycles)
        variants.append(
            Variant(
                id="in_place" if in_place else "widened",
                scratch_bytes=0 if in_place else 4 * matrix.steps,
                cycles=round(best.cycles),
                stall_cycles=round(best.stall_cycles),
                emit=best.emit,
            )
        )
    return variants


@dataclass(frozen=True)
class _Dense:
    matrix: Matrix
    runs: Sequence[Run]
    target: Target
    in_place: bool

    @cached_property
    def loops(self) -> list[Loop]:
        tables = self.matrix.tables(self.runs)
        return [Loop(self.matrix, run, tables, self.target, self.in_place) for run in self.runs]

    @property
    def sums_inputs(self) -> bool:
        return any(any(self.matrix.offsets(run)) for run in self.runs)

    @property
    def crosses(self) -> bool:
        return any(loop.is_crossed for loop in self.loops)

    @property
    def prepares_input(self) -> bool:
        return self.sums_inputs or self.crosses or not self.in_place

    @cached_property
    def stall_cycles(self) -> float:
        return sum(loop.stall_cycles(loop.unroll) for loop in self.loops)

    @cached_property
    def cycles(self) -> float:
        each = self.prepares_input * _WIDENING_CYCLES + self.sums_inputs * _SUMMING_CYCLES
        preparing = 2 * self.matrix.steps * (each + self.crosses * _CROSSING_CYCLES)
        multiplying = sum(loop.cycles(loop.unroll) for loop in self.loops)
        return _CALL_CYCLES + issue_cycles(self.target, preparing, 0) + multiplying

    def emit(self, ctx: EmitContext) -> str:
        ctx.use("dense")
        routine = scheduled(self.routine(), self.target).define(ctx, "multiply")
        weights = ctx.array(
            "weights", self.matrix.pack(self.runs, [loop.stride for loop in self.loops])
        )
        tensors = (f"arena + {ctx.offset(x)}" for x in (*ctx.layer.inputs, ctx.layer.output))
        scratch = "NULL" if self.in_place else f"arena + {ctx.scratch.offset}"
        return f"{routine}({weights}, {', '.join(tensors)}, {scratch});"

    def routine(self) -> Routine:
        op, inputs = self.matrix.op, self.matrix.op.weights[0].size
        f = Function(
            "dense_fn",
            f"Computes a dense layer from {inputs} to {len(op.weights)} channels, with"
            f" int{op.bits} results. A halfword of weights has a field for each of a few channels.",
            ("the packed weights, biases and multipliers", "the input", "the output", "scratch"),
            {
                W: "the weights of this group of channels",
                X: "the inputs",
                "r2-lr": "inputs, weights and other operands in the first of these; in the last, a"
                " sum for each field, which until rounding includes those of the fields below",
            },
        )
        f(f"str r2, {f.slot('output')}")
        f(f"str {X if self.in_place else 'r3'}, {f.slot('inputs')}")
        f.add("r2", X if self.in_place else "r3", self.loops[0].input_bytes * self.matrix.steps)
        f(f"str r2, {f.slot('inputs end')}")
        if self.matrix.has_one_multiplier:
            f(f"ldr r2, [{W}], #4", f"str r2, {f.slot('multiplier')}")
        if self.prepares_input:
            widen(
                f,
                inputs,
                self.matrix.centre,
                Needs(not self.in_place, self.sums_inputs, self.crosses),
            )
        for loop in self.loops:
            loop.write(f)
        return f.routine()
