"""The geometry of a convolution that runs through `capsc_conv_row`, for any target."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import Array, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_CHUNKS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_CALL_CYCLES = 45
"""Roughly what it takes to set up one call of `stage` or `multiply`."""


@dataclass(frozen=True)
class Im2col:
    """Staged input, as [column][window row][channel]."""

    layer: Layer
    op: QConv
    element_bytes: int = 1
    column_multiple: int = 1
    """A column is padded to a multiple of this many elements, which zero weights then meet."""
    depthwise: bool = False
    """Whether all channels are staged as one group."""

    @property
    def groups(self) -> int:
        return 1 if self.depthwise else self.op.groups

    @property
    def inputs(self) -> int:
        return self.layer.input_shapes[0][3] // self.groups

    @property
    def outputs(self) -> int:
        return len(self.op.weights) // self.groups

    @property
    def output_width(self) -> int:
        return shape_of(self.layer.output)[2]

    @property
    def column(self) -> int:
        """Elements in a column."""
        return -(-self.op.window[0] * self.inputs // self.column_multiple) * self.column_multiple

    @property
    def column_bytes(self) -> int:
        return self.column * self.element_bytes

    @property
    def depth(self) -> int:
        """Elements in a window."""
        return self.op.window[1] * self.column

    @property
    def column_step(self) -> int:
        """Input columns from one staged column to the next."""
        return self.op.dilations[1] if self.op.window[1] > 1 else self.op.strides[1]

    @property
    def phases(self) -> int:
        return self.column_step // math.gcd(self.column_step, self.op.strides[1])

    @property
    def advance(self) -> int:
        return self.op.strides[1] * self.phases // self.column_step

    @property
    def window_step(self) -> int:
        """Bytes from one pixel's window to the next one's."""
        return self.advance * self.column_bytes

    @property
    def output_step(self) -> int:
        """Bytes from one pixel's output to the next one's."""
        return self.phases * len(self.op.weights) * self.op.bits // 8

    def filters(self, channel_order: Array | None = None) -> Array:
        """The weights in the order of a window: [outputs, depth], or [1, depth] if depthwise."""
        weights = (
            self.op.weights.transpose(3, 2, 1, 0)
            if self.depthwise
            else self.op.weights.transpose(0, 2, 1, 3)
        )
        if channel_order is not None:
            weights = weights[..., channel_order]
        columns = weights.reshape(*weights.shape[:2], -1)
        padded = np.pad(columns, [(0, 0), (0, 0), (0, self.column - columns.shape[2])])
        return padded.reshape(len(weights), -1)

    def counts(self, chunk: int) -> list[int]:
        """The pixels in each strip of a row."""
        lengths = (
            len(range(phase, self.output_width, self.phases)) for phase in range(self.phases)
        )
        return [min(chunk, length - at) for length in lengths for at in range(0, length, chunk)]

    def size(self, chunk: int) -> int:
        return (chunk - 1) * self.window_step + self.depth * self.element_bytes

    def kernel(
        self,
        stage_cycles: float,
        multiply_cycles: Callable[[int], float],
        routines: Callable[[EmitContext, int], tuple[str, str, Sequence[Array]]],
    ) -> Variants:
        """Offer strips of several lengths.

        Cycles are those to stage one pixel, and to multiply so many. Given the chunk, `routines`
        returns the symbols of `stage` and `multiply`, and the packed weights of each group.
        """
        longest = -(-self.output_width // self.phases)
        chunks = {self.size(n): n for n in (*_CHUNKS, min(longest, _CHUNKS[-1])) if n <= longest}

        def cycles(chunk: int) -> int:
            row = 0.0
            for count in self.counts(chunk):
                columns = (count - 1) * self.advance + self.op.window[1]
                row += self.op.window[0] * (_CALL_CYCLES + columns * stage_cycles)
                row += 2 * _CALL_CYCLES + multiply_cycles(count)
            return round(row * self.groups * self.layer.steps)

        def emit(chunk: int, ctx: EmitContext) -> str:
            stage, multiply, weights = routines(ctx, chunk)
            fields: dict[str, Field] = {"stage": stage, "multiply": multiply, "chunk": chunk}
            return ctx.call("conv", self._fields(ctx, weights) | fields)

        return [
            Variant(
                id=f"im2col_{chunk}",
                scratch_bytes=size,
                cycles=cycles(chunk),
                emit=partial(emit, chunk),
            )
            for size, chunk in chunks.items()
        ]

    def in_place(self, row_cycles: float, routine: Callable[[], tuple[str, Array]]) -> Variants:
        """For a pointwise layer. `routine` gives the body of `multiply`, and its weights."""

        def emit(ctx: EmitContext) -> str:
            body, weights = routine()
            body = f"    /* Reads its input in place. */\n{body}"
            fields: dict[str, Field] = {
                "input": ctx.buffer(self.layer.inputs[0]),
                "output": ctx.buffer(self.layer.output),
                "multiply": ctx.routine("multiply", "capsc_pointwise_fn", body),
                "weights": ctx.array("weights", weights),
                "width": self.output_width,
            }
            return ctx.call("pointwise", fields)

        return [
            Variant(
                id="in_place",
                cycles=round(self.layer.steps * (row_cycles + _CALL_CYCLES)),
                emit=emit,
            )
        ]

    def _fields(self, ctx: EmitContext, weights: Sequence[Array]) -> dict[str, Field]:
        op, (_, height, width, channels) = self.op, self.layer.input_shapes[0]
        padding = np.full(self.inputs, op.input_zero_point, np.int8) if max(op.pads) > 0 else None
        return {
            "input": ctx.buffer(self.layer.inputs[0]),
            "output": ctx.buffer(self.layer.output),
            "scratch": ctx.scratch.offset,
            "weights": ctx.array("weights", np.concatenate(weights)),
            "padding": ctx.array("padding", padding),
            "height": height,
            "width": width,
            "pixel_bytes": channels,
            "window_height": op.window[0],
            "window_width": op.window[1],
            "stride_y": op.strides[0],
            "dilation_y": op.dilations[0],
            "top": op.pads[0],
            "stride_x": op.strides[1],
            "dilation_x": self.column_step,
            "left": op.pads[1],
            "output_width": self.output_width,
            "output_pixel_bytes": self.output_step // self.phases,
            "phases": self.phases,
            "advance": self.advance,
            "cell_bytes": self.inputs * self.element_bytes,
            "column_bytes": self.column_bytes,
            "groups": self.groups,
            "group_inputs": self.inputs,
            "group_outputs": self.outputs,
            "group_weight_bytes": weights[0].nbytes,
            "requantization": requantization(op),
        }
