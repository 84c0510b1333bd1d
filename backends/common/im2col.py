"""The geometry of a convolution that runs through `capsc_conv_row`, for any target."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import Array, dtype_of, shape_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_CHUNKS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
"""The output pixels that a buffer may serve. They are even, as kernels take pixels in pairs."""
_CALL_CYCLES = 45
"""One call of `pack` from C: about 20 to save and restore registers, and 25 to find the row and
the arguments. A call of `multiply` counts twice, for the divisions that size its chunk."""

PACK_ARGUMENTS = (
    "the first column to fill, in the im2col buffer",
    "the first input pixel",
    "the number of pixels, at least 1",
    "bytes from one input pixel to the next",
)


def multiply_signature(in_place: bool) -> tuple[str, tuple[str, ...]]:
    """The C type and the arguments of the routine that multiplies."""
    return "pointwise_fn" if in_place else "conv_multiply_fn", (
        "the packed weights, biases and multipliers",
        "the first input pixel" if in_place else "the im2col buffer",
        "the first output pixel",
        "the number of output pixels, at least 1",
    )


@dataclass(frozen=True)
class Im2col:
    """The im2col buffer of one layer: the input under a chunk of output pixels.

    It is laid out as [column][window row][channel], so overlapping windows share their columns.
    """

    layer: Layer
    op: QConv
    widens: bool = False
    """Whether packing makes int16 elements, whatever the width of the input."""
    column_multiple: int = 1
    """A column is padded to a multiple of this many elements, which zero weights then meet."""
    depthwise: bool = False
    """Whether all channels are packed as one group."""

    @property
    def input_bytes(self) -> int:
        """Bytes in one value of the input tensor."""
        return dtype_of(self.layer.inputs[0]).itemsize

    @property
    def element_bytes(self) -> int:
        """Bytes in one element of the buffer."""
        return 2 if self.widens else self.input_bytes

    @property
    def groups(self) -> int:
        return 1 if self.depthwise else self.op.groups

    @property
    def inputs(self) -> int:
        """Input channels in a group."""
        return self.layer.input_shapes[0][3] // self.groups

    @property
    def outputs(self) -> int:
        """Output channels in a group."""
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
        """Input columns from one column of the buffer to the next."""
        return self.op.dilations[1] if self.op.window[1] > 1 else self.op.strides[1]

    @property
    def phases(self) -> int:
        """With dilation, only output pixels this far apart share columns, and so a buffer."""
        return self.column_step // math.gcd(self.column_step, self.op.strides[1])

    @property
    def advance(self) -> int:
        """Columns of the buffer from one pixel's window to the next one's."""
        return self.op.strides[1] * self.phases // self.column_step

    @property
    def window_step(self) -> int:
        """Bytes from one pixel's window to the next one's."""
        return self.advance * self.column_bytes

    @property
    def output_step(self) -> int:
        """Bytes from one pixel's output to the next one's."""
        return self.phases * len(self.op.weights) * self.op.bits // 8

    def describe(self) -> str:
        """The layer's sizes, for the header of a routine."""
        op = self.op
        kind = "depthwise convolution" if self.depthwise else "convolution"
        return (
            f"a {op.window[0]}x{op.window[1]} {kind} from {self.inputs} to {self.outputs} channels"
            f"{' in each group' * (self.groups > 1)}, with int{op.bits} results"
        )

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
        """The output pixels of each filling of the buffer, along one row."""
        lengths = (
            len(range(phase, self.output_width, self.phases)) for phase in range(self.phases)
        )
        return [min(chunk, length - at) for length in lengths for at in range(0, length, chunk)]

    def size(self, chunk: int) -> int:
        """Bytes in a buffer for `chunk` output pixels."""
        return (chunk - 1) * self.window_step + self.depth * self.element_bytes

    @property
    def chunks(self) -> list[int]:
        """The output pixels that a buffer may serve: one figure for each size of buffer."""
        longest = -(-self.output_width // self.phases)
        fitting = (n for n in (*_CHUNKS, min(longest, _CHUNKS[-1])) if n <= longest)
        return list({self.size(n): n for n in fitting}.values())

    def fill_cycles(self, count: int, pack_cycles: float) -> float:
        """To fill the buffer for `count` output pixels, and to call `multiply`."""
        columns = (count - 1) * self.advance + self.op.window[1]
        return self.op.window[0] * (_CALL_CYCLES + columns * pack_cycles) + 2 * _CALL_CYCLES

    def kernel(
        self,
        pack_cycles: float,
        multiply_cycles: Callable[[int], float],
        routines: Callable[[EmitContext, int], tuple[str, str, Sequence[Array]]],
    ) -> Variants:
        """One variant for each size of buffer.

        `pack_cycles` is the cost of packing one input pixel, and `multiply_cycles(n)` that of
        computing n output pixels. Given the chunk, `routines` returns the symbols of `pack` and
        `multiply`, and the packed weights of each group.
        """

        def cycles(chunk: int) -> int:
            counts = self.counts(chunk)
            row = sum(self.fill_cycles(n, pack_cycles) + multiply_cycles(n) for n in counts)
            return round(row * self.groups * self.layer.steps)

        def emit(chunk: int, ctx: EmitContext) -> str:
            pack, multiply, weights = routines(ctx, chunk)
            fields: dict[str, Field] = {"pack": pack, "multiply": multiply, "chunk": chunk}
            return ctx.call("conv", self.fields(ctx, weights) | fields)

        return [
            Variant(
                id=f"im2col_{chunk}",
                scratch_bytes=self.size(chunk),
                cycles=cycles(chunk),
                emit=partial(emit, chunk),
            )
            for chunk in self.chunks
        ]

    def in_place(self, row_cycles: float, routine: Callable[[], tuple[Routine, Array]]) -> Variants:
        """A pointwise layer with no buffer. `routine` gives its `pointwise_fn` and its weights."""

        def emit(ctx: EmitContext) -> str:
            multiply, weights = routine()
            fields: dict[str, Field] = {
                "input": ctx.buffer(self.layer.inputs[0]),
                "output": ctx.buffer(self.layer.output),
                "multiply": multiply.define(ctx, "multiply"),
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

    def fields(self, ctx: EmitContext, weights: Sequence[Array]) -> dict[str, Field]:
        """A `capsc_conv`, less its routines and its chunk."""
        op, (_, height, width, channels) = self.op, self.layer.input_shapes[0]
        dtype = dtype_of(self.layer.inputs[0])
        padding = np.full(self.inputs, op.input_zero_point, dtype) if max(op.pads) > 0 else None
        return {
            "input": ctx.buffer(self.layer.inputs[0]),
            "output": ctx.buffer(self.layer.output),
            "scratch": ctx.scratch.offset,
            "weights": ctx.array("weights", np.concatenate(weights)),
            "padding": ctx.array("padding", padding),
            "height": height,
            "width": width,
            "pixel_bytes": channels * self.input_bytes,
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
            "group_input_bytes": self.inputs * self.input_bytes,
            "group_outputs": self.outputs,
            "group_weight_bytes": weights[0].nbytes,
            "requantization": requantization(op),
        }
