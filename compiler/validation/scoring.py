"""How well a build's outputs follow the float model's, and the labels."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array, Shape
from capsc.passes.tune.fidelity import decibels


def class_count(shape: Shape) -> int | None:
    """The number of classes, if the output holds a score or a capsule for each; else None."""
    sizes = [size for size in shape if size > 1]
    is_image = len(shape) >= 4 and len(sizes) > 1 and shape[1] == 1
    return sizes[0] if len(sizes) in (1, 2) and not is_image else None


def classify(outputs: Array) -> Array | None:
    """For [samples, *shape]: the class with the highest score, or with the longest capsule."""
    count = class_count(outputs.shape[1:])
    if count is None:
        return None
    rows = outputs.reshape(len(outputs), count, -1)
    scores = rows[..., 0] if rows.shape[2] == 1 else np.linalg.norm(rows, axis=2)
    return np.asarray(scores.argmax(axis=1))


class Score:
    """Running totals. Classes are read from the first output that can hold them."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        counts = [class_count(shape) for shape in shapes]
        self._judged, self._classes = next(((i, n) for i, n in enumerate(counts) if n), (0, 0))
        self._signal, self._noise = np.zeros((2, len(shapes)))
        self._hits = Counter[str]()
        self._samples = 0

    def add(self, outputs: Sequence[Array], floats: Sequence[Array], labels: Array | None) -> None:
        self._samples += len(outputs[0])
        for index, (got, wanted) in enumerate(zip(outputs, floats, strict=True)):
            self._signal[index] += np.square(wanted, dtype=np.float64).sum()
            self._noise[index] += np.square(got - wanted, dtype=np.float64).sum()
        ours, theirs = classify(outputs[self._judged]), classify(floats[self._judged])
        if ours is None:
            return
        self._hits["agreement"] += int(np.sum(ours == theirs))
        if labels is not None:
            self._check(labels)
            self._hits["accuracy"] += int(np.sum(ours == labels))
            self._hits["float_accuracy"] += int(np.sum(theirs == labels))

    def percent(self, figure: str) -> float | None:
        return round(100 * self._hits[figure] / self._samples, 2) if figure in self._hits else None

    def snr_db(self) -> list[float | None]:
        """For each output; None if the float model gave NaN or an infinity."""
        pairs = zip(self._signal.tolist(), self._noise.tolist(), strict=True)
        return [decibels(*pair) if math.isfinite(sum(pair)) else None for pair in pairs]

    def _check(self, labels: Array) -> None:
        if labels.min() < 0 or labels.max() >= self._classes:
            warnings.warn(
                f"Some labels are not among the model's classes, 0 to {self._classes - 1}. "
                "Those samples count as wrong.",
                CapscWarning,
                stacklevel=2,
            )
