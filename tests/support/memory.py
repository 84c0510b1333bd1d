"""Replays a plan byte by byte, knowing nothing of how the planner made it."""

import numpy as np

from capsc.ir.graph import shape_of
from capsc.ir.ops.integer import row_count
from capsc.ir.plan import ALIGNMENT, Buffer, size_of, storage_of
from capsc.ir.state import port_inputs, port_outputs, states_of


def check_plan(graph, plan):
    """Each arena byte is tagged with the tensor byte that it holds. Every read checks its tags."""
    arena, first_tags = np.full(plan.arena_bytes, -1), {}

    def locate(value, rows=None):
        """The addresses of those rows of a tensor, and their tags."""
        row = size_of(value) // row_count(shape_of(value))
        at = np.arange(size_of(value))
        at = at if rows is None else at.reshape(-1, row)[list(rows)].ravel()
        buffer = plan.buffer(value)
        assert buffer.offset % ALIGNMENT == 0
        tag = first_tags.setdefault(storage_of(value), len(first_tags) << 32)
        return buffer.offset + at % buffer.size, tag + at

    def expect(value, rows, when):
        addresses, tags = locate(value, rows)
        assert (arena[addresses] == tags).all(), f"{value.name} is overwritten {when}"

    def in_arena(values):
        return [value for value in values if value not in plan.state.buffers]

    held = {plan.state.buffers[x]: x for x, _ in states_of(graph)}
    for value in port_inputs(graph):
        addresses, tags = locate(value)
        arena[addresses] = tags
    for group in plan.groups:
        done = dict.fromkeys(group.layers, 0)
        for layer in (group.layers[index] for index in group.schedule):
            step, scratch = done[layer], plan.scratch[layer]
            done[layer] += 1
            variant = plan.variants[layer]
            if step % variant.block_rows:
                continue
            block = range(step, min(step + variant.block_rows, layer.steps))
            reads = [None] * len(layer.inputs)
            if layer.by_rows:
                each_input = zip(*map(layer.rows_read, block), strict=True)
                reads = [sorted({row for rows in each for row in rows}) for each in each_input]
            for value in set(layer.inputs) & plan.state.buffers.keys():
                assert held[plan.state.buffers[value]] is value, f"{layer.name} is out of turn"
            held |= {plan.state.buffers[y]: y for y in layer.outputs if y in plan.state.buffers}
            written, addresses = {}, np.array([plan.arena_bytes])
            for value in in_arena(layer.outputs):
                row = min(step, row_count(shape_of(value)) - 1)
                written[value] = range(row, row + len(block)) if layer.by_rows else None
                if row < step:
                    expect(value, written[value], f"between the steps of {layer.name}")
            accumulator = plan.accumulators.get(layer, Buffer(0, 0))
            kept = slice(accumulator.offset, accumulator.offset + accumulator.size)
            assert accumulator.size == layer.accumulator_bytes and kept.stop <= plan.arena_bytes
            assert step == 0 or (arena[kept] == -2).all(), f"{layer.name} loses its accumulator"
            arena[kept] = -2
            assert scratch.offset + scratch.size <= plan.arena_bytes
            used = slice(scratch.offset, scratch.offset + scratch.size)
            arena[used] = -1
            inputs = [each for each in zip(layer.inputs, reads, strict=True) if in_arena(each[:1])]
            for value, rows in inputs:
                expect(value, rows, f"before step {step} of {layer.name}")
            if variant.contiguous:
                own_rows = [(value, rows) for value, rows in inputs if layer.op.is_pointwise]
                for value, rows in (*written.items(), *own_rows):
                    assert (np.diff(locate(value, rows)[0]) == 1).all(), f"{layer.name} wraps"
            for value, rows in written.items():
                addresses, tags = locate(value, rows)
                arena[addresses] = tags
            for value, rows in written.items():
                expect(value, rows, f"by another output of {layer.name}")
            for number, (value, rows) in enumerate(inputs):
                read = locate(value, rows)[0]
                trails = len(addresses) <= len(read) and addresses[0] <= read[0]
                if not (layer.in_place and number == 0 and trails):
                    expect(value, rows, f"during step {step} of {layer.name}")
            assert (arena[used] == -1).all(), f"{layer.name} writes into its scratch"
            assert (arena[kept] == -2).all(), f"{layer.name} writes into its accumulator"
        assert all(done[layer] == layer.steps for layer in group.layers)
    for value in port_outputs(graph):
        expect(value, None, "before the end")
