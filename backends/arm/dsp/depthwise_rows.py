"""What the depthwise kernels that run through `capsc_window_row` share: their cost and their C."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from capsc.backends.api import Variant
from capsc.backends.arm.schedule import issue_cycles, scheduled
from capsc.backends.arm.thumb import Function
from capsc.backends.common.flash import flash_of
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import Field, words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer, row_bytes
from capsc.ir.targets import Target

_CALL_CYCLES, _WINDOW_ROW_CYCLES = 130, 30
"""`capsc_window_row` and the routine's entry and exit; finding one input row, and its step."""
_PADDING_BYTE_CYCLES = 2
"""Filling the row of padding: about 4 for each word, above and below the image."""
_NEIGHBOURS_BYTES = 3000
"""The code of the other layers that runs between two rows of this one."""
_INSTRUCTION_BYTES = 3.5
"""The mean in these loops, where a quarter of the instructions are narrow loads."""


@dataclass
class RowCost:
    """What one output row takes."""

    instructions: int = 0
    """With the further cycles of taken branches and of LDM."""
    load_runs: int = 0
    code_bytes: int = 0
    weight_reads: int = 0
    """How often it reads all the weights."""
    _counted: tuple[int, int] = (0, 0)

    def count(self, f: Function, times: int, further_cycles: int = 0) -> None:
        """The code that `f` has gained since the last call runs so many times."""
        lines, (earlier_lines, earlier_runs) = f.size // 4, self._counted
        self._counted = lines, f.cycles - lines
        self.instructions += times * (lines - earlier_lines + further_cycles)
        self.load_runs += times * (self._counted[1] - earlier_runs)


class Row(Protocol):
    """A way to compute one output row."""

    @property
    def cost(self) -> RowCost: ...

    @property
    def channel_bytes(self) -> int: ...

    def routine(self) -> Routine: ...

    def pack_weights(self) -> Array: ...


def window_function(op: QConv, method: str, registers: dict[str, str]) -> Function:
    return Function(
        "window_fn",
        f"Computes an output row of a {op.window[0]}x{op.window[1]} depthwise convolution of"
        f" {len(op.weights)} channels, with int{op.bits} results. {method}",
        (
            "the packed weights, biases and multipliers",
            "an array of pointers to the input rows under the window, and then to the scratch",
            "the output row",
        ),
        registers,
    )


def padding_bytes(layer: Layer, op: QConv) -> int:
    """The start of the scratch, which stands in for the rows above and below the image."""
    return -(-row_bytes(layer.inputs[0]) // 4) * 4 if max(op.pads[0::2]) > 0 else 0


def by_rows(
    layer: Layer, op: QConv, target: Target, name: str, row: Row, scratch_bytes: int = 0
) -> Variant:
    """The routine's own `scratch_bytes` follow the row of padding."""

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "input": ctx.buffer(layer.inputs[0]),
            "output": ctx.buffer(layer.output),
            "multiply": scheduled(row.routine(), target).define(ctx, "multiply"),
            "weights": ctx.array("weights", row.pack_weights()),
            "height": layer.input_shapes[0][1],
            "window_height": op.window[0],
            "stride": op.strides[0],
            "dilation": op.dilations[0],
            "top": op.pads[0],
            "scratch": ctx.scratch.offset,
            "padding": f"0x{words(np.full(4, op.input_zero_point, op.input_dtype))[0]:08x}u",
        }
        return ctx.call("window", fields)

    cost, flash, padding = row.cost, flash_of(target), padding_bytes(layer, op)
    call = _CALL_CYCLES + _WINDOW_ROW_CYCLES * op.window[0]
    cycles = layer.steps * issue_cycles(target, call + cost.instructions, cost.load_runs)
    fetches = 1 if flash.holds_code(cost.code_bytes + _NEIGHBOURS_BYTES) else layer.steps
    stalls = fetches * flash.fetch_stalls(cost.code_bytes, cost.code_bytes / _INSTRUCTION_BYTES)
    reads = layer.steps * cost.weight_reads
    stalls += flash.read_stalls(len(op.weights) * row.channel_bytes, reads)
    return Variant(
        id=name,
        scratch_bytes=padding + scratch_bytes,
        cycles=round(cycles + stalls + _PADDING_BYTE_CYCLES * padding),
        stall_cycles=round(stalls),
        emit=emit,
    )
