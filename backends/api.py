"""What a backend offers the compiler: its kernels, its own passes, its templates and checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import onnx_ir as ir

from capsc.backends.emit.context import ConstantPool, EmitContext
from capsc.backends.emit.loop import LoopStyle, PlannedLoop
from capsc.backends.emit.program import Naming, Program, Templates, generate
from capsc.ir.builder import qparams
from capsc.ir.ops import IntegerOp, QLoop
from capsc.ir.plan import Layer, Plan, VariantCost, layers_of
from capsc.ir.quantization import Ranges, Scheme
from capsc.ir.targets import Target
from capsc.passes.fuse.running_pools import run_pools_by_rows
from capsc.passes.memory import Planner

INT8, ANY_WIDTH = (8,), (8, 16)


@dataclass(frozen=True, kw_only=True)
class Variant(VariantCost):
    """One way to run one layer. The memory planner chooses among a layer's variants."""

    emit: Callable[[EmitContext], str]
    """Returns the C that runs one step: row `y`, if the layer works by rows."""
    library_call: str | None = None
    """The function of the user's library that does the work."""
    stall_cycles: int = 0
    """The part of `cycles` that is spent waiting for flash."""
    keepable: range = range(1)
    """In a loop's body: how many bytes at the start of its weights it can read from RAM."""


Variants = list[Variant]


@dataclass(frozen=True)
class Kernel:
    """An entry in a backend's list of kernels."""

    name: str
    """Such as "dsp.conv". It starts the id of each of its variants."""
    ops: Collection[type[IntegerOp]]
    variants: Callable[[Layer, Any], Variants]
    """Takes a layer and its op. With no variants, the layer goes to the next kernel in the list."""
    input_bits: Collection[int] = INT8
    """The widths of input that its variants take."""

    def takes(self, layer: Layer) -> bool:
        widths = (qparams(value).bits for value in layer.inputs)
        return type(layer.op) in self.ops and all(bits in self.input_bits for bits in widths)


class Backend(ABC):
    """The code generator for one family of targets. The hooks stand in the order of their use."""

    stack_bytes = 512
    """What a RAM budget keeps back for the stack. No native kernel goes deeper."""
    runs_by_rows = True
    """Whether a layer may run a row at a time, interleaved with its neighbours."""
    loop_style = LoopStyle()
    in_loop = False
    """Whether its layers are the body of a loop, which calls each of them many times."""
    filters_state_in_place = True
    """Whether a depthwise layer over a history reads the ring itself, rather than a copy."""
    yields_flash = False
    """Whether a flash budget may replace its kernels by the smaller, portable ones."""

    def __init__(self, target: Target) -> None:
        self.target = target

    @abstractmethod
    def kernels(self) -> list[Kernel]:
        """In order of preference. A layer gets the first that has a variant for it."""

    def constrain(self, model: ir.Model, ranges: Ranges, scheme: Scheme) -> None:
        """Before quantization: fix the quantization parameters that the kernels require."""
        return

    def fuse(self, integer: ir.Model) -> None:
        """On the laid-out integer graph: join layers, without changing any output."""
        if self.runs_by_rows:
            run_pools_by_rows(integer)

    def legalize(self, integer: ir.Model, arena_goal: int | None) -> None:
        """Last of all: rewrite the graph for the kernels, to an arena of that size if possible."""
        return

    def constant_pool(self) -> ConstantPool:
        """What a build holds before its first layer."""
        return ConstantPool()

    def templates(self, calls_library: bool) -> Templates:
        return Templates()

    def check(self, program: Program, plan: Plan) -> None:
        """Refuse a finished build that cannot work on the target."""
        return

    def native(self) -> "Backend":
        """Itself, less any library's kernels. It runs the body of a loop."""
        return self

    def variants(self, layer: Layer) -> Variants:
        if isinstance(layer.op, QLoop):
            return _loop_variants(self.native(), layer.op)
        for kernel in self.kernels():
            if kernel.takes(layer) and (found := kernel.variants(layer, layer.op)):
                return [replace(v, id=f"{kernel.name}.{v.id}".rstrip(".")) for v in found]
        raise AssertionError(f"no kernel takes layer '{layer.name}'")

    def planner(self, integer: ir.Model) -> Planner:
        layers = layers_of(integer.graph, at_once=not self.runs_by_rows)
        return Planner(integer.graph, {layer: self.variants(layer) for layer in layers})

    def generate(self, integer: ir.Model, plan: Plan, naming: Naming) -> Program:
        """`plan` is one of `planner`'s."""
        emitters = {layer: v.emit for layer, v in plan.variants.items() if isinstance(v, Variant)}
        templates = self.templates(any(library_calls(plan).values()))
        pool = self.constant_pool()
        return generate(integer, plan, emitters, pool, templates, self.target, naming)


def _loop_variants(backend: Backend, op: QLoop) -> Variants:
    backend = copy(backend)
    backend.in_loop = True
    planner, variants = backend.planner(op.model), []
    for name, plan in (("fast", planner.fastest()), ("small", planner.smallest())):
        chosen = {layer: v for layer, v in plan.variants.items() if isinstance(v, Variant)}
        emitters = {layer: v.emit for layer, v in chosen.items()}
        loop = PlannedLoop(op, plan, emitters, backend.loop_style, _kept(chosen, op.kept_bytes))
        variants.append(
            Variant(
                id=f"loop.{name}",
                emit=loop.emit,
                scratch_bytes=loop.scratch_bytes,
                cycles=loop.cycles,
            )
        )
    return variants


def _kept(variants: dict[Layer, Variant], room: int) -> dict[Layer, int]:
    """Share out the room for weights. A step reads each byte once, so any is as good as another."""
    kept = {}
    for layer, variant in variants.items():
        kept[layer] = max(size for size in variant.keepable if size <= room)
        room -= kept[layer]
    return kept


def library_calls(plan: Plan) -> dict[Layer, str | None]:
    """For each layer, the function of the user's library that runs it."""
    return {layer: v.library_call for layer, v in plan.variants.items() if isinstance(v, Variant)}
