"""The geometry of the report's two drawings."""

from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import name_of
from capsc.ir.plan import Lifetime, Plan, storage_of

# Lengths are in SVG units.
ROW_HEIGHT = 28
_LANE_WIDTH = 10
_WIDTH, _HEIGHT = 1000, 300
_COLOURS = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377", "#ee7733")
_MOST_TICKS = 40
"""As many layer numbers as fit legibly under the arena map."""


def colour(layer: int) -> str:
    return _COLOURS[layer % len(_COLOURS)]


@dataclass(frozen=True)
class Gutter:
    """The drawing of the graph, beside a table that has a row for each layer."""

    width: int
    x: int
    edges: list[str]
    """SVG paths."""


def _producer_numbers(plan: Plan) -> dict[ir.Value, int]:
    """For each output of a layer, that layer's number in running order."""
    return {y: number for number, layer in enumerate(plan.layers) for y in layer.outputs}


def graph_gutter(plan: Plan) -> Gutter:
    """An edge that skips layers swings out into the nearest lane that is free all the way."""
    row = _producer_numbers(plan)
    sources = ((storage_of(x), layer) for layer in plan.layers for x in layer.inputs)
    edges = {(row[value], row[layer.output]) for value, layer in sources if value in row}
    lanes: list[set[int]] = []
    routed = []
    for start, end in sorted(edges, key=lambda edge: (edge[1] - edge[0], edge)):
        span, lane = set(range(start, end)), 0
        if len(span) > 1:
            lane = next((n for n, used in enumerate(lanes) if not used & span), len(lanes)) + 1
            lanes += [set()] * (lane > len(lanes))
            lanes[lane - 1] |= span
        routed.append((start, end, lane * _LANE_WIDTH))
    x, bend = _LANE_WIDTH * (len(lanes) + 1), ROW_HEIGHT // 2
    paths = [
        f"M{x} {start * ROW_HEIGHT + bend}q{-out} 0 {-out} {bend}"
        f"V{end * ROW_HEIGHT}q0 {bend} {out} {bend}"
        for start, end, out in routed
    ]
    return Gutter(x + _LANE_WIDTH, x, paths)


@dataclass(frozen=True)
class Area:
    """One buffer on the arena map, as a tooltip and an SVG path."""

    title: str
    path: str
    layer: int | None = None
    """The layer whose output this is. None for an input, or for scratch."""


@dataclass(frozen=True)
class ArenaMap:
    """Addresses upwards, against time, in which every layer takes the same width."""

    width: int
    height: int
    inputs: list[Area]
    tensors: list[Area]
    scratch: list[Area]
    spans: list[tuple[float, float, str]]
    """Where each fusion group starts and ends, and the numbers of its layers."""


def arena_map(plan: Plan) -> ArenaMap:
    number, layer_count = _producer_numbers(plan), len(plan.layers)
    steps = [group.layers[index].steps for group in plan.groups for index in group.schedule]
    xs = np.concatenate([[0], np.cumsum(1 / np.array(steps))]) * _WIDTH / max(layer_count, 1)

    def path(lifetime: Lifetime, offset: int) -> str:
        left = xs[np.clip(lifetime.birth // 2, 0, len(steps))]
        right = xs[np.clip(lifetime.death // 2 + 1, 0, len(steps))]
        ys = _HEIGHT * (1 - (offset + lifetime.edges) / plan.arena_bytes)
        parts = zip(left, right, ys[:-1], ys[1:], strict=True)
        return "".join(
            f"M{a:.1f} {low:.1f}H{b:.1f}V{high:.1f}H{a:.1f}z" for a, b, low, high in parts
        )

    areas = []
    for value, lifetime in plan.lifetimes.items():
        layer = number.get(value)
        name = name_of(value) if layer is None else plan.layers[layer].name
        title = f"{name}: {lifetime.size:,} bytes at {plan.buffers[value].offset:,}"
        areas.append(Area(title, path(lifetime, plan.buffers[value].offset), layer))

    scratch, spans, step = [], [], 0
    for group in plan.groups:
        largest = max((plan.scratch[layer] for layer in group.layers), key=lambda each: each.size)
        end = step + len(group.schedule)
        during = Lifetime.block(largest.size, 2 * step, 2 * end - 1)
        scratch.append(Area(f"Scratch: {largest.size:,} bytes", path(during, largest.offset)))
        first, last = (number[group.layers[n].output] for n in (0, -1))
        label = f"{first}" if first == last else f"{first}–{last}"
        crowded = first == last and first % -(-layer_count // _MOST_TICKS)
        spans.append((round(xs[step], 1), round(xs[end], 1), "" if crowded else label))
        step = end
    inputs = [area for area in areas if area.layer is None]
    tensors = [area for area in areas if area.layer is not None]
    return ArenaMap(_WIDTH, _HEIGHT, inputs, tensors, scratch, spans)
