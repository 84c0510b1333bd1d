"""A nest on one core, with all its data in the arena."""

from functools import partial

from capsc.backends.api import ANY_WIDTH, Kernel, Variant, Variants
from capsc.backends.common.nest.buffers import NestPlan, plans
from capsc.backends.common.nest.expressions import Dialect
from capsc.backends.common.nest.source import NestSource, Places, constants_of
from capsc.backends.common.nest.stages import Staging
from capsc.backends.emit.context import EmitContext
from capsc.ir.builder import qparams
from capsc.ir.ops.nest import QNest
from capsc.ir.plan import Layer, size_of


def nest_kernel(family: str, dialect: Dialect) -> Kernel:
    return Kernel(f"{family}.nest", [QNest], partial(_variants, dialect), ANY_WIDTH)


def tensor_bytes(layer: Layer) -> int:
    return sum(map(size_of, {*layer.inputs, *layer.outputs}))


def _variants(dialect: Dialect, layer: Layer, op: QNest) -> Variants:
    return [
        Variant(
            id=f"scratch{plan.scratch_bytes}",
            scratch_bytes=plan.scratch_bytes,
            cycles=plan.cycles,
            emit=partial(_emit, dialect, plan),
        )
        for plan in plans(Staging(op.program), dialect.flash_wait, tensor_bytes(layer))
    ]


def _emit(dialect: Dialect, plan: NestPlan, ctx: EmitContext) -> str:
    inputs, outputs = (
        [(f"arena + {ctx.offset(x)}", qparams(x).bits) for x in tensors]
        for tensors in (ctx.layer.inputs, ctx.layer.outputs)
    )
    symbols = {v: str(ctx.array(f"constant{v}", a)) for v, a in constants_of(plan.staging).items()}
    places = Places(
        "int8_t *arena", inputs, outputs, f"arena + {ctx.scratch.offset}", symbols.__getitem__
    )
    return define(ctx, plan, dialect, places)


def define(
    ctx: EmitContext,
    plan: NestPlan,
    dialect: Dialect,
    places: Places,
    before: tuple[str, ...] = (),
    after: tuple[str, ...] = (),
) -> str:
    """Define the functions of the layer, and return the statement that runs it."""
    ctx.use(dialect.module)
    name = f"layer{ctx.number}"
    source = NestSource(name, plan, dialect, places)
    body = "".join(f"    {line}\n" for line in (*before, *source.statements, *after))
    ctx.definitions += [
        *source.functions,
        f"static void {name}_run({places.parameter}) {{\n{body}}}",
    ]
    return f"{name}_run({places.variable});"
