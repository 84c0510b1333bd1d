"""A plan with no search, for a test of kernels whose many separate layers make the search slow."""

import itertools

from capsc.backends.api import Backend
from capsc.ir.plan import Buffer, FusionGroup, Lifetime, Plan, layers_of, size_of
from capsc.passes.memory.lifetimes import Usage
from capsc.passes.memory.placement import align


class PlainPlanner:
    """The layers run in their order, each in its fastest variant, and no buffers overlap."""

    def __init__(self, backend, model):
        self.graph = model.graph
        self.variants = {
            layer: min(backend.variants(layer), key=lambda variant: variant.cycles)
            for layer in layers_of(model.graph)
        }

    def balanced(self):
        layers, usage = list(self.variants), Usage(self.graph, self.variants)
        sizes = {("tensor", value): size_of(value) for value in usage.tensors}
        sizes |= {("scratch", x): self.variants[x].scratch_bytes for x in layers}
        sizes |= {("sums", x): x.accumulator_bytes for x in layers if x.accumulator_bytes}
        *offsets, end = itertools.accumulate(map(align, sizes.values()), initial=0)
        placed = {"tensor": {}, "scratch": {}, "sums": {}}
        for ((kind, owner), size), offset in zip(sizes.items(), offsets, strict=True):
            placed[kind][owner] = Buffer(offset, size)
        last = 2 * sum(layer.steps for layer in layers)
        return Plan(
            groups=tuple(FusionGroup((layer,), (0,) * layer.steps) for layer in layers),
            buffers=placed["tensor"],
            lifetimes={x: Lifetime.block(size_of(x), 0, last) for x in usage.tensors},
            scratch=placed["scratch"],
            accumulators=placed["sums"],
            variants=self.variants,
            arena_bytes=end,
            lower_bound=end,
            fullest=layers[0].name,
            state=usage.state,
        )


def plan_plainly(monkeypatch):
    monkeypatch.setattr(Backend, "planner", lambda self, model: PlainPlanner(self, model))
