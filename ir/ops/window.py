"""A window that slides over an HWC image, as in convolution and pooling."""

from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import Array, Shape
from capsc.ir.ops.integer import IntegerOp


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowOp(IntegerOp):
    strides: tuple[int, ...] = (1, 1)
    dilations: tuple[int, ...] = (1, 1)
    pads: tuple[int, ...] = (0, 0, 0, 0)
    """Top, left, bottom, right. A negative pad leaves that much of the input unread."""
    at_once: int | None = None
    """Set where a library makes all the rows in one call."""

    @property
    def window(self) -> Shape:
        raise NotImplementedError

    def span(self, axis: int) -> int:
        """How many input rows (axis 0) or columns (axis 1) a dilated window covers."""
        return (self.window[axis] - 1) * self.dilations[axis] + 1

    def output_size(self, image: Shape) -> Shape:
        """The height and width of the output, for a [1, H, W, C] input."""
        padded = [image[1 + axis] + self.pads[axis] + self.pads[2 + axis] for axis in (0, 1)]
        return tuple((padded[axis] - self.span(axis)) // self.strides[axis] + 1 for axis in (0, 1))

    def rows_read(self, row: int, *inputs: Shape) -> list[range] | None:
        if self.at_once:
            return None
        top = row * self.strides[0] - self.pads[0]
        return [range(max(top, 0), min(top + self.span(0), inputs[0][1]))]

    def windows(self, x: Array, fill: int) -> Array:
        """[samples, 1, H, W, C] to a view [samples, 1, out H, out W, window H, window W, C]."""
        top, left, bottom, right = self.pads
        if max(self.pads) > 0:
            x = _padded(x, fill, *(max(pad, 0) for pad in self.pads))
        rows = slice(max(-top, 0), x.shape[2] + min(bottom, 0))
        columns = slice(max(-left, 0), x.shape[3] + min(right, 0))
        spans = (self.span(0), self.span(1))
        view = np.lib.stride_tricks.sliding_window_view(x[:, :, rows, columns], spans, (2, 3))
        (sy, sx), (dy, dx) = self.strides, self.dilations
        return view[:, :, ::sy, ::sx, :, ::dy, ::dx].transpose(0, 1, 2, 3, 5, 6, 4)


def _padded(x: Array, fill: int, top: int, left: int, bottom: int, right: int) -> Array:
    """As `np.pad` on the image axes, which takes ten times as long on a small image."""
    height, width, channels = x.shape[2:]
    shape = (*x.shape[:2], top + height + bottom, left + width + right, channels)
    padded = np.full(shape, fill, x.dtype)
    padded[:, :, top : top + height, left : left + width] = x
    return padded
