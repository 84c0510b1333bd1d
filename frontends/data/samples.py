"""Stored arrays as batches of model inputs: checked, preprocessed and in the model's layout."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from capsc.frontends.data.layout import Layout, match, squeezed, without_batch
from capsc.frontends.data.preprocess import Preprocess
from capsc.frontends.data.stored import Dataset, Stored
from capsc.ir.data import Batch
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.graph import Array, Shape


class StoredSamples:
    """`capsc.ir.data.Samples` over a dataset, of which only the first `limit` are ever read."""

    def __init__(
        self,
        dataset: Dataset,
        inputs: Mapping[str, Shape],
        preprocess: Preprocess | None,
        limit: int | None,
        with_targets: bool = False,
    ) -> None:
        self.schema = dataset.schema
        self._stored = dataset.inputs
        self._shapes = {name: tuple(shape) for name, shape in inputs.items()}
        self._preprocess = preprocess
        self.layouts = {
            name: _layout(self._stored[name], name, shape) for name, shape in self._shapes.items()
        }
        counts = {self._stored[name].origin: it.count for name, it in self.layouts.items()}
        if len(set(counts.values())) > 1:
            raise CapscError(
                "The inputs differ in their number of samples: "
                + ", ".join(f"{origin} has {count}" for origin, count in counts.items())
                + ".",
                "Give every input the same samples.",
            )
        count = max(counts.values())
        self._count = count if limit is None else min(count, limit)
        next(self._inputs(1), None)  # most faults show in the first sample
        classes = _classes(dataset.labels, count) if dataset.labels else None
        self.labels = None if classes is None else classes[: self._count]
        self._targets = _by_sample(dataset.labels, count) if with_targets else None

    def __len__(self) -> int:
        return self._count

    def batches(self, size: int) -> Iterator[Batch]:
        targets = self._target_batches(size)
        for start, inputs in self._inputs(size):
            labels = None if self.labels is None else self.labels[start : start + size]
            yield Batch(inputs, labels, next(targets, None))

    def _target_batches(self, size: int) -> Iterator[Array]:
        """Read in pieces like the inputs, since a target may be a whole image."""
        if (stored := self._targets) is None:
            return
        pieces = stored.pieces(min(size, self._count) * math.prod(stored.shape[1:]))
        for start, piece in zip(range(0, self._count, size), pieces, strict=False):
            y = piece.reshape(-1, *stored.shape[1:])[: self._count - start].astype(np.float64)
            _require_finite(y, start, stored.origin, "Remove or label that sample.")
            yield y

    def _inputs(self, size: int) -> Iterator[tuple[int, dict[str, Array]]]:
        size = max(1, min(size, self._count))
        streams = {
            name: self._stored[name].pieces(size * math.prod(shape))
            for name, shape in self._shapes.items()
        }
        for start in range(0, self._count, size):
            yield start, {name: self._feed(name, next(it), start) for name, it in streams.items()}

    def _feed(self, name: str, piece: Array, start: int) -> Array:
        layout, origin = self.layouts[name], self._stored[name].origin
        x = piece.reshape(-1, *layout.sample)[: self._count - start]
        _require_finite(x, start, origin, "Remove or mend that sample.")
        if self._preprocess:
            x = self._preprocess(x)
            origin += f", after --preprocess {self._preprocess.text!r},"
        with np.errstate(over="ignore"):
            x = np.array(layout.arrange(x, self._shapes[name]), np.float32, order="C")
        _require_finite(x, start, origin, "Check for a division by 0 or a value beyond float32.")
        return x


def _layout(stored: Stored, name: str, shape: Shape) -> Layout:
    if 0 in stored.shape:
        raise CapscError(f"{stored.origin} holds no samples.", "Give at least one.")
    layout = match(stored.shape, shape)
    if layout is None:
        next(stored.pieces(1))  # a pickled array has no telling shape, so name that cause first
        sizes = ", ".join(map(str, without_batch(shape)))
        raise CapscError(
            f"{stored.origin} has the shape {list(stored.shape)}, "
            f"which does not fit the input {name!r} {list(shape)}.",
            f"Give N samples as [N, {sizes}]. Channels may come first or last.",
        )
    if layout.flat and len(squeezed(shape)) > 2:
        warnings.warn(
            f"{stored.origin} holds flat samples, which do not say where their channels lie. "
            f"They are read in the order of the input {name!r}, {list(without_batch(shape))}.",
            CapscWarning,
            stacklevel=2,
        )
    return layout


def _require_finite(x: Array, start: int, origin: str, next_step: str) -> None:
    finite = np.isfinite(x).reshape(len(x), -1).all(axis=1)
    if not finite.all():
        index = int(finite.argmin())
        what = "NaN" if np.isnan(x[index]).any() else "an infinite value"
        raise CapscError(
            f"{origin} has {what} in sample {start + index} (counted from 0).", next_step
        )


def _by_sample(stored: Stored | None, count: int) -> Stored | None:
    """The same values with a first axis of samples, if they can have one."""
    if stored is None or 0 in stored.shape:
        return None
    if stored.shape[:1] == (count,):
        return replace(stored, shape=(count, *(stored.shape[1:] or (1,))))
    if count == 1 or squeezed(stored.shape) == (count,):
        return replace(stored, shape=(count, *(stored.shape if count == 1 else ()), 1))
    return None


def _classes(stored: Stored, count: int) -> Array | None:
    """Class numbers, from numbers or one-hot rows. Other targets, as of a regression, give None."""
    if len(squeezed(stored.shape[1:])) > 1:
        return None
    if count > 1 and stored.shape[:1] != (count,) and squeezed(stored.shape) != (count,):
        raise CapscError(
            f"{stored.origin} has the shape {list(stored.shape)}, but there are {count} samples.",
            "Give one label for each sample.",
        )
    labels = stored.load().astype(np.float64).reshape(count, -1)
    _require_finite(labels, 0, stored.origin, "Remove or label that sample.")
    if labels.shape[1] == 1:
        whole = (labels == np.rint(labels)).all() and np.abs(labels).max() < 2**31
        return labels[:, 0].astype(np.int64) if whole else None
    one_hot = (labels >= 0).all() and np.allclose(labels.sum(axis=1), 1, atol=1e-2)
    return np.asarray(labels.argmax(axis=1)) if one_hot else None
