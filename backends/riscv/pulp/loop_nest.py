"""A loop nest on the cluster. The cores share each stage, and meet after it.

Its scratch lies in L1, and so does as much else as fits there: first what is read most often.
"""

from collections import Counter
from functools import partial

import onnx_ir as ir

from capsc.backends.api import Variant, Variants
from capsc.backends.common.nest.buffers import NestPlan, plans
from capsc.backends.common.nest.expressions import Dialect
from capsc.backends.common.nest.kernel import define, tensor_bytes
from capsc.backends.common.nest.source import Places, constants_of
from capsc.backends.common.nest.stages import Staging
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import L1, LAYER_CYCLES
from capsc.ir.builder import qparams
from capsc.ir.ops.nest import QNest
from capsc.ir.plan import Layer, size_of
from capsc.ir.targets import Cluster


def nest(chip: Cluster, layer: Layer, op: QNest) -> Variants:
    """The fastest schedule that leaves half of L1 for the data; else the smallest."""
    found = plans(Staging(op.program), 0, tensor_bytes(layer))
    plan = next((each for each in found if each.scratch_bytes <= chip.l1_free // 2), found[-1])
    in_l2 = 0 if _fits(chip, L1(), plan.scratch_bytes) else plan.scratch_bytes
    cycles = LAYER_CYCLES + plan.cycles // chip.cores
    return [Variant(scratch_bytes=in_l2, cycles=cycles, emit=partial(_emit, chip, plan))]


def _fits(chip: Cluster, l1: L1, size: int) -> bool:
    trial = L1(l1.end)
    trial.take(size)
    return trial.size <= chip.l1_free


def _emit(chip: Cluster, plan: NestPlan, ctx: EmitContext) -> str:
    l1, layer, constants = L1(), ctx.layer, constants_of(plan.staging)
    scratch = f"team->arena + {ctx.scratch.offset}"
    if _fits(chip, l1, plan.scratch_bytes):
        scratch = f"team->l1 + {l1.take(plan.scratch_bytes)}"
    tensors = (*layer.inputs, *layer.outputs)
    sizes: dict[ir.Value | int, int] = {value: size_of(value) for value in tensors}
    sizes |= {value: array.nbytes for value, array in constants.items()}
    homes: dict[ir.Value | int, str] = {x: f"team->arena + {ctx.offset(x)}" for x in tensors}
    homes |= {v: str(ctx.array(f"constant{v}", array)) for v, array in constants.items()}
    reads, fetches, stores = _reads(plan, layer), list[str](), list[str]()
    for data in sorted(sizes, key=lambda data: -reads[data] / sizes[data]):
        if _fits(chip, l1, sizes[data]):
            copy = f"team->l1 + {l1.take(sizes[data])}"
            verb, moves = ("store", stores) if data in layer.outputs else ("fetch", fetches)
            moves.append(f"capsc_cl_{verb}(team, {homes[data]}, {copy}, {sizes[data]});")
            homes[data] = copy
    ctx.hold_l1(l1.size)
    inputs, outputs = (
        [(homes[x], qparams(x).bits) for x in xs] for xs in (layer.inputs, layer.outputs)
    )
    places = Places("const capsc_team *team", inputs, outputs, scratch, homes.__getitem__)
    dialect = Dialect(
        module="cl_nest",
        pair_dots=("capsc_xp_sdotsp2",),
        registers=16,
        flash_wait=0,
        cores=chip.cores,
    )
    join = "capsc_cl_join(team);"
    return define(ctx, plan, dialect, places, (*fetches, join), (*stores, join))


def _reads(plan: NestPlan, layer: Layer) -> Counter[ir.Value | int]:
    """For each input and constant, the cycles of the stages that read it."""
    program, reads = plan.staging.program, Counter[ir.Value | int]()
    for stage in plan.stages:
        for value in stage.values:
            step = program[value]
            reads[layer.inputs[step.amount] if step.opcode == "input" else value] += (
                plan.staging.cycles(stage)
            )
    return reads
