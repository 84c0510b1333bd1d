"""The second half of the pipeline: from a quantized graph to C. A flash search repeats it."""

import warnings

import onnx_ir as ir

from capsc.backends.emit.program import Naming, Program
from capsc.compiler.settings import Settings
from capsc.ir.errors import BudgetError, CapscWarning
from capsc.ir.plan import Plan
from capsc.ir.state_memory import state_memory
from capsc.passes.layout import lay_out
from capsc.passes.memory import Planner
from capsc.passes.prune.channels import remove_needless_channels
from capsc.passes.prune.crop import crop
from capsc.passes.prune.zero_inputs import remove_zero_inputs
from capsc.passes.quantize.tuning import Choices
from capsc.passes.slide.reset import settle_histories
from capsc.passes.slide.rewrite import slide_window
from capsc.passes.state.place import place_states
from capsc.passes.state.readers import narrow_reads


def finish(quantized: ir.Model, choices: Choices, settings: Settings) -> ir.Model:
    """A new graph with the same outputs, laid out, fused and with no dead work."""
    integer = lay_out(quantized)
    remove_needless_channels(integer)
    remove_zero_inputs(integer, [name for name, choice in choices.items() if choice.pruned])
    crop(integer)
    if settings.sliding:
        integer = slide_window(integer, settings.sliding)
    settings.backend.fuse(integer)
    place_states(integer)
    narrow_reads(integer, settings.backend.filters_state_in_place)
    return integer


def emit(integer: ir.Model, settings: Settings) -> tuple[Program, Plan]:
    """Choose kernels for a finished integer graph, plan its memory, and write its C."""
    backend = settings.backend
    backend.legalize(integer, _arena_goal(settings, state_memory(integer.graph).size))
    if settings.sliding:
        settle_histories(integer)  # a library's rounding changes the response to zeros
    plan = _plan(backend.planner(integer), settings)
    naming = Naming(
        settings.name,
        settings.arena_section,
        settings.weights_section,
        settings.schema.classes,
        settings.preprocess,
    )
    return backend.generate(integer, plan, naming), plan


def _arena_goal(settings: Settings, state_bytes: int) -> int | None:
    if settings.optimize == "ram":
        return 0
    return (
        None if settings.ram is None else settings.ram - settings.backend.stack_bytes - state_bytes
    )


def _plan(planner: Planner, settings: Settings) -> Plan:
    budget, stack = settings.ram, settings.backend.stack_bytes
    if settings.optimize == "ram":
        plan = planner.smallest()
    elif budget is None or settings.ram_is_whole_region:
        plan = planner.balanced()
    else:
        plan = planner.fastest()
    if budget is None or plan.ram_bytes + stack <= budget:
        return plan
    if fitting := planner.within(budget - stack - plan.state.size):
        return fitting
    plan = planner.smallest()
    state = f" The state takes {plan.state.size} more." if plan.state.size else ""
    if plan.ram_bytes > budget:
        raise BudgetError(
            "RAM",
            plan.ram_bytes,
            f"The model does not fit {budget} bytes of RAM. The smallest possible arena is "
            f"{plan.arena_bytes} bytes, set by layer '{plan.fullest}'.{state}",
            f"Allow that and up to {stack} bytes of stack, or make that layer smaller.",
        )
    warnings.warn(
        f"The arena takes {plan.arena_bytes} of the {budget} bytes of RAM.{state} "
        f"The stack needs up to {stack} more.",
        CapscWarning,
        stacklevel=1,
    )
    return plan
