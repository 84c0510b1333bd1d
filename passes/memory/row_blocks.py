"""Choose the kernel variants that make several rows at once, within a limit on the arena.

Such a variant is faster, but it needs more rows of its input and its output at a time. Planning
each combination would take too long. So this estimates their bytes on top of a finished plan, as a
knapsack for each fusion group, and the planner then checks the choice.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from capsc.ir.plan import Layer, Lifetime, Plan, VariantCost, row_bytes
from capsc.passes.memory.lifetimes import peak

Options = Mapping[Layer, Sequence[VariantCost]]
"""The kernel variants of each layer, with the layers in a valid running order."""
Choice = dict[Layer, VariantCost]

_MOST_SCRATCH_SIZES = 32
"""Those that are tried for one group, spread over the sizes that its variants ask for."""


def choose_blocks(options: Options, plan: Plan, limit: float, byte_cycles: float) -> Choice:
    """The variants that should be fastest in `limit` bytes, if a byte is worth `byte_cycles`.

    `plan` makes one row at a time.
    """
    choice: Choice = {}
    for layers, tensor_bytes in _groups(plan):
        room, planned = limit - tensor_bytes, {layer: plan.variants[layer] for layer in layers}
        sizes = sorted({v.scratch_bytes for layer in layers for v in options[layer]})
        least = max(min(v.scratch_bytes for v in options[x] if v.block_rows == 1) for x in layers)
        sizes = [size for size in sizes if least <= size <= room]
        tried = sizes[:: -math.ceil(len(sizes) / _MOST_SCRATCH_SIZES) or None]
        fitting = [_fill(options, layers, size, room - size, byte_cycles) for size in tried]
        cheapest = min(fitting, key=lambda each: _price(each, byte_cycles), default=planned)
        choice |= cheapest
    return choice


def _groups(plan: Plan) -> Iterator[tuple[Sequence[Layer], int]]:
    """The layers of each fusion group, and the most bytes of tensors in use while it runs."""
    start = 0
    spans = [(int(x.birth.min()), int(x.death.max()), x) for x in plan.lifetimes.values()]
    for group in plan.groups:
        end = start + 2 * len(group.schedule)
        live = []
        for each in (x for first, last, x in spans if first < end and last >= start):
            sizes = np.diff(each.edges) * ((each.birth < end) & (each.death >= start))
            live.append(Lifetime(np.concatenate([[0], sizes.cumsum()]), each.birth, each.death))
        yield group.layers, peak(live) if live else 0
        start = end


def _fill(
    options: Options, layers: Sequence[Layer], scratch: int, room: float, byte_cycles: float
) -> Choice:
    """With so much scratch, spend `room` on rows: each time where a byte saves the most."""
    fastest: dict[tuple[Layer, int], VariantCost] = {}
    for layer in layers:
        for variant in sorted(options[layer], key=lambda v: (v.cycles, v.scratch_bytes)):
            if variant.scratch_bytes <= scratch:
                fastest.setdefault((layer, variant.block_rows), variant)
    choice = {layer: fastest[layer, 1] for layer in layers}
    row = {layer: _row_bytes(layer) for layer, rows in fastest if rows > 1}
    while True:
        upgrades = [
            ((choice[layer].cycles - variant.cycles) / size, size, layer, variant)
            for (layer, rows), variant in fastest.items()
            if 0 < (size := (rows - choice[layer].block_rows) * row.get(layer, 0)) <= room
        ]
        best = max(upgrades, key=lambda upgrade: upgrade[0], default=None)
        if not best or best[0] <= byte_cycles:
            return choice
        _, size, layer, choice[layer] = best
        room -= size


def _price(choice: Choice, byte_cycles: float) -> tuple[float, int]:
    rows = sum((v.block_rows - 1) * _row_bytes(x) for x, v in choice.items() if v.block_rows > 1)
    size = rows + max(variant.scratch_bytes for variant in choice.values())
    return sum(variant.cycles for variant in choice.values()) + size * byte_cycles, size


def _row_bytes(layer: Layer) -> int:
    """What one more row in a block holds at once: that row, and its share of each input."""
    inputs = zip(layer.inputs, layer.input_shapes, strict=True)
    shares = (row_bytes(value) * max(shape[1] // layer.steps, 1) for value, shape in inputs)
    return row_bytes(layer.output) + sum(shares)
