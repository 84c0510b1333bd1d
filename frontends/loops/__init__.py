"""Rolling a cell that repeats back into a loop.

The importer unrolls Loop, Scan and WHILE, and many exporters unroll a cell themselves. All of them
then look alike, however they spelled their counters, slices and lists: the same nodes with the same
constants, over and over. `cells` finds those, `first_step` recovers a step that constant folding
has changed, and `rolling` writes the `FloatLoop`. Every match is exact, node for node.
"""

import onnx_ir as ir

from capsc.frontends.loops.cells import FEWEST_STEPS, find_cell
from capsc.frontends.loops.first_step import add_first_step
from capsc.frontends.loops.index import GraphIndex
from capsc.frontends.loops.rolling import roll
from capsc.ir.quantization import stored_ranges

__all__ = ["FEWEST_STEPS", "reroll"]


def reroll(model: ir.Model) -> None:
    """Requires a canonical graph, and leaves one. Stored ranges tie a model to its tensors."""
    if stored_ranges(model):
        return
    tried: set[ir.Node] = set()
    while cell := find_cell(index := GraphIndex(model.graph), tried):
        add_first_step(cell, index)
        cell.add_followers(index)
        tried.update(step[cell.anchor].producer() or cell.nodes[0] for step in cell.steps)
        if len(cell.steps) >= FEWEST_STEPS and cell.is_float():
            roll(cell, index)
