"""The layers that touch the state, which lies in L2 beside the arena. One core runs each."""

from dataclasses import replace
from functools import partial

from capsc.backends.api import Kernel, Variant, Variants
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable import state
from capsc.backends.riscv.pulp.memory import LAYER_CYCLES
from capsc.ir.ops import IntegerOp
from capsc.ir.plan import Layer

_L2_SLOWDOWN = 3
"""Roughly how much slower a copy is when each load and store waits for L2."""


def _on_first_core(kernel: Kernel, layer: Layer, op: IntegerOp) -> Variants:
    def emit(variant: Variant, ctx: EmitContext) -> str:
        name = f"layer{ctx.number}_run"
        lines = [
            "int8_t *const arena = team->arena;",
            "if (team->core == 0) {",
            f"    {variant.emit(ctx)}",
            "}",
            "pi_cl_team_barrier();",
        ]
        body = "".join(f"    {line}\n" for line in lines)
        ctx.definitions.append(
            f"static void {name}(const capsc_team *team, int8_t *state) {{\n{body}}}"
        )
        return f"{name}(team, running_state);"

    return [
        replace(v, cycles=LAYER_CYCLES + v.cycles * _L2_SLOWDOWN, emit=partial(emit, v))
        for v in kernel.variants(layer, op)
    ]


KERNELS = [replace(k, variants=partial(_on_first_core, k)) for k in state.KERNELS]
