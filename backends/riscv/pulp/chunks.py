"""Cutting a list of independent items into double-buffered chunks for `capsc_cl_chunks_sweep`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.backends.riscv.pulp.memory import L1, LAYER_CYCLES, ceil_div, dma_cycles, pair_field
from capsc.backends.riscv.pulp.tiles import lengths
from capsc.ir.graph import Array

_CHUNK_CYCLES = 350
"""An allowance for sharing a chunk out, starting its transfers, and the barrier at its end."""


class ItemBytes(NamedTuple):
    """The bytes of one item in each array of a `capsc_cl_chunks`: two inputs and the output."""

    a: int
    b: int = 0
    output: int = 0


@dataclass(frozen=True)
class Items:
    """A layer as `count` items that do not depend on each other, such as values or capsules."""

    count: int
    sizes: ItemBytes
    item_cycles: float
    cores: int
    table: Array | None = None
    """Constants that stay in L1 for the whole layer."""

    def chunkings(self) -> Iterator["Chunking"]:
        for chunk in sorted({*lengths(self.count, self.cores), 1}, reverse=True):
            yield Chunking(self, chunk)


@dataclass(frozen=True)
class Chunking:
    """A schedule that takes the items through L1, `chunk` of them at a time."""

    items: Items
    chunk: int
    share_cycles: int = 0
    """What a core spends on each chunk, beside its items."""

    @property
    def id(self) -> str:
        return f"chunk_{self.chunk}"

    @property
    def share(self) -> int:
        """The most items of a chunk that one core takes."""
        return ceil_div(self.chunk, self.items.cores)

    @cached_property
    def _places(self) -> tuple[int, list[tuple[int, int]], L1]:
        """The table's offset, each array's two offsets, and the allocator after those."""
        items, l1 = self.items, L1()
        table = l1.take(0 if items.table is None else items.table.nbytes)
        return table, [l1.pair(self.chunk * n, self.chunk < items.count) for n in items.sizes], l1

    @property
    def rest(self) -> L1:
        """An allocator for what the table and the chunks leave of L1."""
        return L1(self._places[2].end)

    @property
    def l1_bytes(self) -> int:
        return self.rest.size

    @property
    def cycles(self) -> int:
        items = self.items

        def transfer_cycles(count: int) -> int:
            return sum(dma_cycles(count * size) for size in items.sizes)

        def chunk_cycles(count: int) -> float:
            busy = self.share_cycles + ceil_div(count, items.cores) * items.item_cycles
            return _CHUNK_CYCLES + max(busy, transfer_cycles(count)) if count else 0

        whole, left = divmod(items.count, self.chunk)
        chunks = whole * chunk_cycles(self.chunk) + chunk_cycles(left)
        return round(LAYER_CYCLES + transfer_cycles(self.chunk) + chunks)

    def fields(
        self, ctx: EmitContext, compute: str, constants: Array | None = None
    ) -> dict[str, Field]:
        """A `capsc_cl_chunks`. Array b is `constants`, or else the layer's second input."""
        items, layer, (table_at, buffers, _) = self.items, ctx.layer, self._places
        tensors = layer.inputs[0], layer.inputs[-1], layer.output
        arrays: dict[str, dict[str, Field]] = {
            name: {"offset": ctx.offset(tensor), "item_bytes": size, "at": pair_field(at)}
            for name, tensor, size, at in zip(
                ItemBytes._fields, tensors, items.sizes, buffers, strict=True
            )
            if size
        }
        if constants is not None:
            arrays["b"] |= {"constant": ctx.array("weights", constants), "offset": None}
        return {
            "compute": compute,
            **arrays,
            "table": ctx.array("table", items.table),
            "table_bytes": None if items.table is None else items.table.nbytes,
            "table_at": table_at,
            "count": items.count,
            "chunk": self.chunk,
        }


def specialize(ctx: EmitContext, *statements: str) -> str:
    """Define a `capsc_cl_items_fn` for this layer alone, so that its sizes are constants."""
    name, body = f"layer{ctx.number}_items", "".join(f"    {each}\n" for each in statements)
    ctx.definitions.append(f"static void {name}(const capsc_cl_items *items) {{\n{body}}}")
    return name
