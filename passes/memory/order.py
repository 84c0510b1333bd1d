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


def frugal_order(layers: Sequence[Layer], usage: Usage) -> list[Layer]:
    """A beam search over the sets of layers done, counting whole tensors."""
    held = sum(size_of(value) for value in usage.tensors if value not in usage.producer)
    beam = [_Prefix(held, held, (), tuple(layer for layer in layers if not usage.needs[layer]))]
    for _ in layers:
        longer: dict[frozenset[Layer], _Prefix] = {}
        for prefix in beam:
            for layer in prefix.ready:
                done = frozenset((*prefix.order, layer))
                extended = _extend(prefix, layer, done, usage)
                if done not in longer or extended.peak < longer[done].peak:
                    longer[done] = extended
        beam = sorted(longer.values(), key=lambda prefix: (prefix.peak, prefix.held))[:_BEAM]
    return list(beam[0].order)


def _extend(prefix: _Prefix, layer: Layer, done: frozenset[Layer], usage: Usage) -> _Prefix:
    state = usage.state.buffers
    held = prefix.held + sum(size_of(value) for value in layer.outputs if value not in state)
    freed = sum(
        size_of(value)
        for value in {*map(storage_of, layer.inputs), *layer.outputs}
        if value not in state
        and not usage.is_output(value)
        and done.issuperset(usage.readers(value))
    )
    unblocked = [
        reader
        for reader in usage.followers[layer]
        if all(producer in done for producer, _ in usage.needs[reader])
    ]
    ready = (*unblocked, *(other for other in prefix.ready if other is not layer))
    return _Prefix(max(prefix.peak, held), held - freed, (*prefix.order, layer), ready)
