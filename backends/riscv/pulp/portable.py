"""Any portable kernel on the cluster. The cores share its rows, or the values in each."""

from dataclasses import replace
from functools import partial

from capsc.backends.api import Kernel, Variant, Variants
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import L1, LAYER_CYCLES, ceil_div
from capsc.ir.ops import (
    IntegerOp,
    QBinary,
    QCopy,
    QCurve,
    QLookUp,
    QNormalize,
    QReduce,
    QRequantize,
    QToFloat,
)
from capsc.ir.plan import Buffer, Layer, size_of, storage_of
from capsc.ir.targets import Cluster

_L2_SLOWDOWN = 3
"""Roughly how much slower a portable kernel is when each load and store waits for L2."""
_CALL_VALUES = 4
"""Calling a portable kernel takes about as long as it takes for this many values."""
_PART_CALLS: dict[type[IntegerOp], str] = {
    QBinary: "capsc_broadcast_part(layer, arena, y, part);",
    QCopy: "capsc_copy_part(layer, arena, part);",
    QCurve: "capsc_curve_part(layer, arena, y, part);",
    QLookUp: "capsc_look_up_part(layer, arena, y, part);",
    QNormalize: "capsc_normalize_part(layer, arena, y, part);",
    QReduce: "capsc_broadcast_reduce_part(layer, arena, part);",
    QRequantize: "capsc_requantize_part(layer, arena, y, part);",
    QToFloat: "capsc_to_float_part(layer, arena, y, part);",
}


class _TeamContext(EmitContext):
    """The cores read the descriptor from its copy in L1, to which the C variable `layer` points."""

    def pointer_to(self, descriptor: str) -> str:
        return "layer"


def _splits_rows(op: IntegerOp, rows: int, values: int, cores: int) -> bool:
    """Whether a part of every row is less work for a core than its share of whole rows."""
    in_parts = rows * (_CALL_VALUES + ceil_div(values, cores))
    return type(op) in _PART_CALLS and in_parts < ceil_div(rows, cores) * (_CALL_VALUES + values)


def on_team(kernel: Kernel, chip: Cluster, layer: Layer, op: IntegerOp) -> Variants:
    """The variants of a portable kernel. They work in L1 if all tensors fit there, else in L2."""
    in_rows = replace(layer, at_once=False)
    variants = kernel.variants(in_rows, op)
    has_scratch = any(variant.scratch_bytes for variant in variants)
    rows = in_rows.steps
    values = size_of(layer.output) * 8 // op.bits // rows
    in_parts = kernel.name != "portable.pixels" and _splits_rows(op, rows, values, chip.cores)
    cores = 1 if has_scratch else min(chip.cores, values if in_parts else rows)
    tensors = dict.fromkeys(map(storage_of, (*layer.inputs, layer.output)))
    l1 = L1()
    copies = {value: Buffer(l1.take(size_of(value)), size_of(value)) for value in tensors}
    in_l1 = not has_scratch and l1.size <= chip.l1_free

    def emit(variant: Variant, ctx: EmitContext) -> str:
        plan = replace(ctx.plan, scratch={in_rows: ctx.scratch})
        plan = replace(plan, buffers=copies) if in_l1 else plan
        name = f"layer{ctx.number}"
        call = variant.emit(_TeamContext(in_rows, ctx.number, plan, ctx.pool, ctx.definitions))
        ctx.hold_l1(l1.size if in_l1 else 0)
        work, loop = [], f"y = team->core; y < {rows}; y += {chip.cores}"
        if in_parts:
            work = [f"const capsc_range part = capsc_cl_share(team, {values});"]
            loop, call = f"y = 0; y < {rows}; y++", _PART_CALLS[type(op)]
        elif cores == 1:
            loop = f"y = 0; team->core == 0 && y < {rows}; y++"
        work += [f"for (int32_t {loop}) {{", f"    {call}", "}", "pi_cl_team_barrier();"]
        if in_l1:
            *fetches, store = (
                f"(team, team->arena + {ctx.offset(value)}, arena + {at.offset}, {at.size});"
                for value, at in copies.items()
            )
            before, after = [f"capsc_cl_fetch{each}" for each in fetches], f"capsc_cl_store{store}"
            work = [*before, "capsc_cl_join(team);", *work, after, "capsc_cl_join(team);"]
        lines = [
            f"const void *const layer = capsc_cl_adopt(team, &{name}, sizeof {name});",
            f"int8_t *const arena = team->{'l1' if in_l1 else 'arena'};",
            *work,
        ]
        body = "".join(f"    {line}\n" for line in lines)
        ctx.definitions.append(f"static void {name}_run(const capsc_team *team) {{\n{body}}}")
        return f"{name}_run(team);"

    slowdown = 1 if in_l1 else _L2_SLOWDOWN
    return [
        replace(v, cycles=LAYER_CYCLES + v.cycles * slowdown // cores, emit=partial(emit, v))
        for v in variants
    ]
