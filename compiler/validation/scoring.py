"""How well a build does its job: against the float model, and against labels or numeric targets."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from capsc.frontends.data.layout import match
from capsc.ir.data import Batch
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import Array
from capsc.ir.outputs import Output
from capsc.passes.tune.closeness import Closeness, Meter

_MOST_CLASSES = 2048
"""Beyond this, a confusion matrix is millions of zeros."""


@dataclass(frozen=True)
class ClassFigures:
    """One class. Percentages are None where there is no sample to count."""

    label: int
    samples: int
    precision: float | None
    """Of the samples that the target gives this class, the percentage that have it."""
    recall: float | None
    """Of the samples that have this class, the percentage that the target gives it."""
    f1: float | None


@dataclass(frozen=True, kw_only=True)
class JobFigures:
    """Each is None where the model or the data lacks what it needs."""

    accuracy: float | None = None
    float_accuracy: float | None = None
    agreement: float | None = None
    """How often the target's class is the float model's, in percent."""
    confusion: list[list[int]] | None = None
    """Counts of samples, by their true class (rows) and the target's (columns)."""
    confusion_against: Literal["labels", "float"] | None = None
    """What stands for the truth: without labels, the float model's class."""
    classes: list[ClassFigures] | None = None
    mae: float | None = None
    """This and the next three are errors against numeric targets, in their units."""
    rmse: float | None = None
    float_mae: float | None = None
    float_rmse: float | None = None


class Score:
    """Running totals. Classes are read from the first output that has any."""

    def __init__(self, outputs: Sequence[Output]) -> None:
        self._outputs = list(outputs)
        self._meters = [Meter(output) for output in outputs]
        self._judged = class_output(outputs)
        self._classes: list[Array] = []
        """For each batch: a row for the target, for float, and for the labels if there are any."""
        self._errors: list[Array] = []
        """For each batch, [target or float, absolute or square, samples]."""

    def add(self, got: Sequence[Array], floats: Sequence[Array], batch: Batch) -> None:
        for meter, ours, theirs in zip(self._meters, got, floats, strict=True):
            meter.add(ours, theirs)
        if self._judged is not None:
            classify = self._outputs[self._judged].classify
            rows = [classify(got[self._judged]), classify(floats[self._judged]), batch.labels]
            self._classes.append(np.stack([row for row in rows if row is not None]))
        if batch.targets is not None and (self._judged is None or batch.labels is None):
            self._add_errors(got, floats, batch.targets)

    def closeness(self) -> list[Closeness]:
        return [meter.result() for meter in self._meters]

    def figures(self) -> JobFigures:
        return JobFigures(**self._class_figures(), **self._error_figures())

    def _add_errors(self, got: Sequence[Array], floats: Sequence[Array], targets: Array) -> None:
        """The targets belong to the first output whose shape they fit."""
        for output, ours, theirs in zip(self._outputs, got, floats, strict=True):
            if (layout := match(targets.shape, output.shape)) and layout.count == len(ours):
                wanted = layout.arrange(targets.reshape(-1, *layout.sample), output.shape)
                errors = np.abs(np.stack([ours, theirs]) - wanted).reshape(2, len(ours), -1)
                self._errors.append(np.stack([errors, np.square(errors)], 1).mean(axis=3))
                return

    def _error_figures(self) -> dict[str, Any]:
        if not self._errors:
            return {}
        (mae, square), (float_mae, float_square) = np.concatenate(self._errors, 2).mean(axis=2)
        figures = {"mae": mae, "rmse": square**0.5}
        figures |= {"float_mae": float_mae, "float_rmse": float_square**0.5}
        return {key: float(f"{x:.6g}") for key, x in figures.items() if np.isfinite(x)}

    def _class_figures(self) -> dict[str, Any]:
        """A vector is taken for logits with class labels, and for a regression with targets."""
        if self._judged is None:
            return {}
        output = self._outputs[self._judged]
        if self._errors and not output.has_classes:
            return {}
        ours, theirs, *labels = np.concatenate(self._classes, axis=1)
        figures: dict[str, Any] = {"agreement": _percent(np.sum(ours == theirs), len(ours))}
        truth = labels[0] if labels else theirs
        count = output.class_count or int(max(ours.max(), theirs.max(), truth.max())) + 1
        is_known = (truth >= 0) & (truth < count)
        if labels:
            figures["accuracy"] = _percent(np.sum(ours == truth), len(ours))
            figures["float_accuracy"] = _percent(np.sum(theirs == truth), len(ours))
        if not is_known.all():
            warnings.warn(
                f"Some labels are not among the model's classes, 0 to {count - 1}. "
                "Those samples count as wrong.",
                CapscWarning,
                stacklevel=2,
            )
        if (labels or output.has_classes) and count <= _MOST_CLASSES:
            confusion = np.zeros((count, count), np.int64)
            np.add.at(confusion, (truth[is_known], ours[is_known]), 1)
            figures |= {"confusion": confusion.tolist(), "classes": _by_class(confusion)}
            figures["confusion_against"] = "labels" if labels else "float"
        return figures


def class_output(outputs: Sequence[Output]) -> int | None:
    """The first output that names one class for a sample, or else the first that may."""
    able = [
        index
        for index, output in enumerate(outputs)
        if output.classify(np.zeros((1, *output.shape))) is not None
    ]
    return min(able, key=lambda index: not outputs[index].has_classes, default=None)


def _by_class(confusion: Array) -> list[ClassFigures]:
    counts = zip(confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0), strict=True)
    return [
        ClassFigures(
            label,
            int(true),
            _percent(right, said),
            _percent(right, true),
            _percent(2 * right, true + said),
        )
        for label, (right, true, said) in enumerate(counts)
    ]


def _percent(part: float, whole: float) -> float | None:
    return round(float(100 * part / whole), 2) if whole else None


def classify(outputs: Array) -> Array:
    """For a known classifier's [samples, *shape]: the highest score, or the longest capsule."""
    shape = outputs.shape[1:]
    are_capsules = sum(size > 1 for size in shape) > 1
    return np.asarray(
        Output("", shape, "capsules" if are_capsules else "classes").classify(outputs)
    )
