"""Order the layers of a graph with branches so that little is held at once."""

from collections.abc import Sequence
from dataclasses import dataclass

from capsc.ir.plan import Layer, size_of, storage_of
from capsc.passes.memory.lifetimes import Usage

_BEAM = 32
"""How many partial orders the search keeps at each length. Its time grows in proportion."""


@dataclass(frozen=True)
class _Prefix:
    """The start of an order. `peak` and `held` are the most bytes so far, and those live now."""

    peak: int
    held: int
    order: tuple[Layer, ...]
    ready: tuple[Layer, ...]


@dataclass(frozen=True)
class _Effect:
    """What running a layer does, in any order."""

    written: int
    """Bytes of the arena."""
    frees: list[tuple[int, set[Layer]]]
    """The size of each tensor that it touches, and the readers that must be done to free it."""
    unblocks: list[tuple[Layer, set[Layer]]]
    """Each layer that needs it, with all that that layer needs."""

    @classmethod
    def of(cls, layer: Layer, usage: Usage) -> "_Effect":
        state = usage.state.buffers
        touched = {*map(storage_of, layer.inputs), *layer.outputs} - state.keys()
        return cls(
            sum(size_of(value) for value in layer.outputs if value not in state),
            [(size_of(x), set(usage.readers(x))) for x in touched if not usage.is_output(x)],
            [(each, {need for need, _ in usage.needs[each]}) for each in usage.followers[layer]],
        )


def frugal_order(layers: Sequence[Layer], usage: Usage) -> list[Layer]:
    """A beam search over the sets of layers done, counting whole tensors."""
    held = sum(size_of(value) for value in usage.tensors if value not in usage.producer)
    effects = {layer: _Effect.of(layer, usage) for layer in layers}
    beam = [_Prefix(held, held, (), tuple(layer for layer in layers if not usage.needs[layer]))]
    for _ in layers:
        longer: dict[frozenset[Layer], _Prefix] = {}
        for prefix in beam:
            before = frozenset(prefix.order)
            for layer in prefix.ready:
                done = before | {layer}
                extended = _extend(prefix, layer, done, effects[layer])
                if done not in longer or extended.peak < longer[done].peak:
                    longer[done] = extended
        beam = sorted(longer.values(), key=lambda prefix: (prefix.peak, prefix.held))[:_BEAM]
    return list(beam[0].order)


def _extend(prefix: _Prefix, layer: Layer, done: frozenset[Layer], effect: _Effect) -> _Prefix:
    held = prefix.held + effect.written
    freed = sum(size for size, readers in effect.frees if readers <= done)
    unblocked = [follower for follower, needs in effect.unblocks if needs <= done]
    ready = (*unblocked, *(other for other in prefix.ready if other is not layer))
    return _Prefix(max(prefix.peak, held), held - freed, (*prefix.order, layer), ready)
