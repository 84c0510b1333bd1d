"""The C of a loop: its body's layers as one function, and another that calls it for each step.

The loop's scratch holds the body's arena. The body may overwrite its inputs, so each step gets them
anew. A carried value goes straight from its output to its input, unless that would overwrite some
output. It then waits beyond the arena. Last come the weights that the loop keeps in RAM.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, takewhile

import onnx_ir as ir

from capsc.backends.emit.context import EmitContext
from capsc.ir.ops import QLoop
from capsc.ir.plan import ALIGNMENT, FusionGroup, Layer, Plan, layers_of, size_of

Emitter = Callable[[EmitContext], str]

_COPY_CYCLES, _COPY_BYTES_PER_CYCLE = 25, 0.5
"""A call of capsc_loop_copy, and for each word a load, a store, a comparison and a branch."""
_FEW_BYTES = 8
"""At three cycles each, they take no longer than that call."""


@dataclass(frozen=True)
class LoopStyle:
    """How a backend's layers are called, and so how a loop calls its body's."""

    parameter: str = "int8_t *arena"
    argument: str = "arena"
    opening: tuple[str, ...] = ()
    """Declares `arena` if the parameter does not, and `inner_argument`. `body` is its arena."""
    inner_argument: str = "body"
    before_copies: tuple[str, ...] = ()
    after_copies: tuple[str, ...] = ()

    def copying(self, copies: Sequence[str]) -> list[str]:
        indented = _indented(copies) if self.before_copies else copies
        return [*self.before_copies, *indented, *self.after_copies] if copies else []


@dataclass(frozen=True)
class PlannedLoop:
    op: QLoop
    plan: Plan
    """Of the body."""
    emitters: Mapping[Layer, Emitter]
    style: LoopStyle
    kept: Mapping[Layer, int]
    """The bytes of each layer's weights that are copied to the scratch: whole words."""

    def _must_wait(self, x: ir.Value, y: ir.Value) -> bool:
        at = self.plan.buffer(x)
        outputs = [self.plan.buffer(each) for each in self.op.model.graph.outputs]
        return at != self.plan.buffer(y) and any(
            at.offset < each.offset + each.size and each.offset < at.offset + at.size
            for each in outputs
        )

    @property
    def _homes(self) -> list[int]:
        """The offset in the scratch where each carried value may wait, and then the end."""
        waiting = (size_of(x) * self._must_wait(x, y) for x, y in self.op.carries)
        sizes = (-(-size // ALIGNMENT) * ALIGNMENT for size in waiting)
        return list(accumulate(sizes, initial=self.plan.arena_bytes))

    @property
    def scratch_bytes(self) -> int:
        return self._homes[-1] + sum(self.kept.values())

    @property
    def cycles(self) -> int:
        ends = (*self.op.model.graph.inputs, *self.op.model.graph.outputs)
        copies = sum(_COPY_CYCLES + size_of(x) / _COPY_BYTES_PER_CYCLE for x in ends)
        once = round(sum(self.kept.values()) / _COPY_BYTES_PER_CYCLE)
        return once + self.op.iterations * (self.plan.cycles + round(copies))

    def emit(self, ctx: EmitContext) -> str:
        ctx.use("loop")
        name, style = f"layer{ctx.number}", self.style
        before, fetches, stores, after = self._copies(ctx)
        layers, preloads = self._layers(ctx)
        step = [*style.copying(fetches), f"{name}_step({style.inner_argument});"]
        lines = [
            *style.opening[:1],
            f"int8_t *const body = arena + {ctx.scratch.offset};",
            *style.opening[1:],
            *style.copying([*preloads, *before]),
            f"for (int32_t step = 0; step < {self.op.iterations}; step++) {{",
            *_indented([*step, *style.copying(stores)]),
            "}",
            *style.copying(after),
        ]
        layers = layers or [f"(void){style.argument};"]
        for suffix, statements in (("step", layers), ("run", lines)):
            text = "\n".join(_indented(statements))
            ctx.definitions.append(f"static void {name}_{suffix}({style.parameter}) {{\n{text}\n}}")
        return f"{name}_run({style.argument});"

    def _layers(self, ctx: EmitContext) -> tuple[list[str], list[str]]:
        """Emit the body's layers, and return their calls and the copies of their kept weights.

        They are numbered after the model's and earlier bodies'.
        """
        earlier = takewhile(lambda layer: layer.node is not ctx.layer.node, ctx.plan.layers)
        bodies = [each.op.model.graph for each in earlier if isinstance(each.op, QLoop)]
        first, calls = len(ctx.plan.layers) + sum(len(layers_of(g)) for g in bodies), {}
        offset, preloads = self._homes[-1], []
        for number, layer in enumerate(self.plan.layers, first):
            ctx.definitions.append(f"/* In the loop: {layer.op.label(*layer.input_shapes)} */")
            size = self.kept[layer]
            inner = EmitContext(layer, number, self.plan, ctx.pool, ctx.definitions, offset, size)
            calls[layer] = self.emitters[layer](inner)
            if inner.kept_symbol:
                preloads.append(f"capsc_loop_copy(body + {offset}, {inner.kept_symbol}, {size});")
            offset += size
            ctx.pool.weight_bytes[ctx.number] += ctx.pool.weight_bytes.pop(number, 0)
        return [line for group in self.plan.groups for line in _statements(group, calls)], preloads

    def _copies(self, ctx: EmitContext) -> tuple[list[str], list[str], list[str], list[str]]:
        """Those before the loop, before each step, after each step, and after the loop."""
        op, layer = self.op, ctx.layer

        def inside(value: ir.Value) -> str:
            return f"body + {self.plan.buffer(value).offset}"

        def outside(tensor: ir.Value, item: ir.Value, has_steps: bool = False) -> str:
            return f"arena + {ctx.offset(tensor)}" + f" + step * {size_of(item)}" * has_steps

        fetches = [
            _copy(inside(x), outside(tensor, x, n < op.scanned), x)
            for n, (x, tensor) in enumerate(zip(op.reads, layer.inputs, strict=False))
        ]
        results = [
            _copy(outside(tensor, y, n < op.stacked), inside(y), y)
            for n, (y, tensor) in enumerate(zip(op.results, layer.outputs, strict=True))
        ]
        before, stores = [], results[: op.stacked]
        firsts = [str(ctx.array(f"initial{n}", x)) for n, x in enumerate(op.initial_values())]
        firsts += [outside(x, x) for x in layer.inputs[len(op.reads) :]]
        for (x, y), first, offset in zip(op.carries, firsts, self._homes, strict=False):
            home = f"body + {offset}" if self._must_wait(x, y) else inside(x)
            before.append(_copy(home, first, x))
            fetches += [_copy(inside(x), home, x)] * (home != inside(x))
            stores += [_copy(home, inside(y), y)] * (home != inside(y))
        return before, fetches, stores, results[op.stacked :]


def _copy(to: str, source: str, value: ir.Value) -> str:
    function = "capsc_loop_copy" + "_few" * (size_of(value) <= _FEW_BYTES)
    return f"{function}({to}, {source}, {size_of(value)});"


def _statements(group: FusionGroup, calls: Mapping[Layer, str]) -> Iterator[str]:
    first = group.layers[0]
    if len(group.layers) > 1:
        cases = [f"case {n}: {calls[layer]} break;" for n, layer in enumerate(group.layers)]
        step = ["const int32_t y = rows[schedule[step]]++;", "switch (schedule[step]) {"]
        block = [
            f"static const uint8_t schedule[] = {{{', '.join(map(str, group.schedule))}}};",
            f"int32_t rows[{len(group.layers)}] = {{0}};",
            "for (size_t step = 0; step < sizeof schedule; step++) {",
            *_indented([*step, *cases, "}", "(void)y;"]),
            "}",
        ]
        yield from ("{ /* These layers interleave by rows. */", *_indented(block), "}")
    elif first.by_rows:
        yield from (f"for (int32_t y = 0; y < {first.steps}; y++) {{", f"    {calls[first]}", "}")
    else:
        yield calls[first]


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]
