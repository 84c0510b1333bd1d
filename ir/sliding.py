"""A window of frames that moves on with each run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from capsc.ir.data import Batch, Samples
from capsc.ir.graph import Array, Shape


@dataclass(frozen=True)
class Slide:
    """How a build's input relates to its source's. Shapes and axes are the source's."""

    input: str
    window_shape: Shape
    axis: int
    window: int
    """The frames in the window. Each is one position on the axis, or a row of a flat input."""
    frames: int
    """The new frames that each run takes."""

    @classmethod
    def from_json(cls, described: Mapping[str, Any]) -> Self:
        own = {field.name: described[field.name] for field in fields(cls)}
        return cls(**own | {"window_shape": tuple(own["window_shape"])})

    @property
    def step_shape(self) -> Shape:
        shape = list(self.window_shape)
        shape[self.axis] = shape[self.axis] // self.window * self.frames
        return tuple(shape)


class Windows:
    """Turns batches of consecutive steps into batches of whole windows, starting from zeros."""

    def __init__(self, slide: Slide) -> None:
        self._slide = slide
        self._window: Array = np.zeros(slide.window_shape, np.float32)

    def __call__(self, steps: Batch) -> Batch:
        name, axis, windows = self._slide.input, self._slide.axis, []
        for step in steps.inputs[name]:
            staying = np.delete(self._window, slice(step.shape[axis]), axis)
            self._window = np.concatenate([staying, step], axis)
            windows.append(self._window)
        return replace(steps, inputs={name: np.stack(windows)})


@dataclass(frozen=True)
class WindowedSamples:
    """`Samples` of the whole window after each step of a recording."""

    steps: Samples
    slide: Slide

    @property
    def labels(self) -> Array | None:
        return self.steps.labels

    def __len__(self) -> int:
        return len(self.steps)

    def batches(self, size: int) -> Iterator[Batch]:
        return map(Windows(self.slide), self.steps.batches(size))
