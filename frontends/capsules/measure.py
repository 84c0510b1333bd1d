"""Identifying a routing layer's layout, weights and options from its response to chosen inputs.

A NaN marks one element: it spreads to all that depends on it, whatever the weights are. What is
measured here is only a proposal, which `Splice.commit` then tests on fresh inputs.

There are I input capsules u of size Di, and J output capsules of size D. p holds the predictions
[I, J, D], c the couplings [I, J], and s the sums [J, D] that are squashed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from capsc.frontends import limits
from capsc.frontends.capsules.couplings import Coupler, independent_priors
from capsc.frontends.capsules.layout import grouped, operand, positions, size_of
from capsc.frontends.capsules.probe import Probe
from capsc.ir.graph import Array
from capsc.ir.ops import AttentionRouting, DynamicRouting, Squash
from capsc.ir.ops.capsules import SoftmaxOver, SquashAlong

Routing = DynamicRouting | AttentionRouting

_LARGE = 2.0**20  # a probe this large drowns any bias or prior, and scales without rounding
_SAMPLED_INPUTS = 16  # of which the predictions that each reaches are counted
_AXES: dict[SoftmaxOver, int] = {"outputs": 1, "inputs": 0}


class NotFused(Exception):
    """Why a region is not one of our routing ops, worded to follow "because"."""


class Sums:
    """One pass's weighted sums s[j, d] = Σ_i c[i, j] · p[i, j, d] + bias[j, d]."""

    def __init__(self, squash: ir.Node, p: ir.Value, couplings: list[ir.Value]) -> None:
        s = operand(squash)
        self._probe, self._couplings = Probe(s, p, *couplings), len(couplings)
        self._size = size_of(p)
        terms = grouped(self._size, self._reached, size_of(s))
        if terms is None:
            raise NotFused("its sums do not take each prediction once")
        self.terms = terms
        """For each element of s, the positions in p that it adds up."""

    def __call__(self, p: Array | float, coupling: float = 1.0) -> Array:
        return self._probe(p, *[coupling] * self._couplings)

    def _reached(self, position: int) -> int:
        """The position in s that this position in p is added to."""
        reached = np.flatnonzero(np.isnan(self(_nan_at(self._size, position))))
        if len(reached) != 1:
            raise NotFused("its sums do not take each prediction once")
        return int(reached[0])

    def factor(self) -> float:
        """The constant factor on the sum, such as 1 / I for a mean. It folds into the weights."""
        coupled = self(_LARGE, _LARGE).astype(float) - self(_LARGE, 0.0)
        return _denoised(float(np.median(coupled)) / (self.terms.shape[1] * _LARGE**2))

    def _places(self, layout: Array) -> Array:
        """[J, D]: the positions in s."""
        return np.asarray((np.argsort(self.terms, axis=None) // self.terms.shape[1])[layout[0]])

    def bias(self, layout: Array) -> Array:
        """Measure bias[J, D]."""
        return np.asarray(self(0.0)[self._places(layout)])

    def read(self, layout: Array, coupling: float = 1.0) -> tuple[Array, Array]:
        """Measure c[I, J] and bias[J, D]. Each d probes another i, so a run reads D rows of c."""
        inputs, outputs, size = layout.shape
        places = self._places(layout)
        bias, c = self.bias(layout), np.empty((inputs, outputs))
        for first in range(0, inputs, size):
            d = np.arange(min(size, inputs - first))
            p = np.zeros(self._size, np.float32)
            p[layout[first + d, :, d]] = _LARGE
            c[first + d] = (self(p, coupling)[places] - bias.astype(float)).T[d] / _LARGE
        return c, bias


@dataclass(frozen=True)
class Predictions:
    """p[i, j] = weights[i, j] · u[i] + bias[i, j], where `index` [I, Di] picks u from `source`."""

    source: ir.Value
    index: Array
    weights: Array
    bias: Array
    products: float
    """How many the source sums for one value of p: under Di for a convolution, for example."""


def read_predictions(source: ir.Value, p: ir.Value, layout: Array) -> Predictions | None:
    """Measure the affine map from `source` to `p`; None if an element feeds several capsules."""
    probe, size = Probe(p, source), size_of(source)

    def capsule(position: int) -> int:
        reached = np.isnan(probe(_nan_at(size, position)))[layout].any(axis=(1, 2))
        return int(reached.argmax()) if reached.sum() == 1 else -1

    if (index := grouped(size, capsule, len(layout))) is None:
        return None
    bias, columns = probe(0.0)[layout], []
    for column in index.T:
        u = np.zeros(size, np.float32)
        u[column] = _LARGE
        columns.append((probe(u)[layout] - bias) / np.float32(_LARGE))
    some = np.random.default_rng(0).choice(size, min(size, _SAMPLED_INPUTS), replace=False)
    fan_out = float(np.mean([np.isnan(probe(_nan_at(size, at))).sum() for at in some]))
    return Predictions(source, index, np.stack(columns, -1), bias, fan_out * size / layout.size)


@dataclass(frozen=True)
class Passes:
    """The part of a routing layer from its predictions on."""

    p: ir.Value
    couplers: list[Coupler]
    squashes: list[ir.Node]

    def last_sums(self) -> Sums:
        return Sums(self.squashes[-1], self.p, [each.couplings for each in self.couplers])

    def readings(self) -> Iterator[tuple[Array, SquashAlong]]:
        """Each way to see the last squash's result as [J, D], and what it then runs along.

        Widely copied code squashes along the wrong axis, and its trained weights rely on that.
        """
        last = self.squashes[-1]
        index = positions(last.outputs[0])
        squashed = Squash.from_node(last).axis % index.ndim
        yield np.moveaxis(index, squashed, -1).reshape(-1, index.shape[squashed]), "capsule"
        for axis, size in enumerate(index.shape):
            outputs = np.moveaxis(index, axis, -1).reshape(-1, size)
            if axis != squashed and size > 1 and index.shape[squashed] in (1, len(outputs)):
                yield outputs, "element" if index.shape[squashed] == 1 else "outputs"
        if index.shape[squashed] == index.size > 1:
            yield index.reshape(-1, 1), "outputs"

    def agreement_scale(self, terms: int) -> float:
        """The factor on the `terms` products that make up a logit."""
        inner = [node.outputs[0] for node in self.squashes[:-1]]
        probe = Probe(self.couplers[0].logits, self.p, *inner)
        low, high = (probe(*[x] * (1 + len(inner))).astype(float) for x in (0.0, _LARGE))
        changes = (high - low)[high != low]  # the logit of a leak does not change
        return _denoised(float(np.median(changes) if changes.size else 0) / (terms * _LARGE**2))


def proposals(passes: Passes, sums: Sums, layout: Array, weights: Array) -> Iterator[Routing]:
    """The ops that fit what can be measured, likeliest first. `layout` is p's, as [I, J, D]."""
    *inner, gain = (Squash.from_node(node).gain for node in passes.squashes)
    if len(inner) >= limits.ROUTING_PASSES:
        raise NotFused(f"it has over {limits.ROUTING_PASSES} passes")
    if len(set(inner)) > 1:
        raise NotFused("its inner passes squash in different ways")
    if len(passes.couplers) == len(inner):
        return _dynamic(passes, sums, layout, weights, gain, inner[0] if inner else gain)
    if len(passes.couplers) == 1 and not inner:
        return _attention(passes, sums, layout, weights, gain)
    raise NotFused("its passes do not each take their couplings from one softmax or sigmoid")


def _dynamic(
    passes: Passes, sums: Sums, layout: Array, weights: Array, gain: str, inner_gain: str
) -> Iterator[Routing]:
    """Dynamic routings. The first pass's couplings are constant: a factor · softmax(prior)."""
    c, first_bias = Sums(passes.squashes[0], passes.p, []).read(layout)
    bias = sums.bias(layout)
    op = DynamicRouting(
        weights=weights,
        bias=_unless_zero(bias),
        bias_in="last" if bias.any() and not first_bias.any() else "all",
        passes=len(passes.squashes),
        gain=gain,
        inner_gain=inner_gain,
    )
    scale = passes.agreement_scale(layout.shape[2]) if op.passes > 1 else 1.0
    totals = {over: c.sum(axis) for over, axis in _AXES.items()}
    for over in sorted(totals, key=lambda over: abs(totals[over].mean() - 1)):
        total = float(totals[over].mean())
        factor = sums.factor() if op.passes > 1 else _denoised(total)
        if not factor or c.min() < 0 or not np.allclose(totals[over], total, rtol=1e-4, atol=0):
            continue
        prior = np.log(np.maximum(c, 1e-45))  # the least float32, for a coupling of 0
        prior -= prior.mean(_AXES[over], keepdims=True)
        added = replace(
            op,
            weights=weights * np.float32(factor),
            prior=prior.astype(np.float32) if np.abs(prior).max() > 1e-6 else None,
            softmax_over=over,
            agreement_scale=_denoised(scale / factor) if op.passes > 1 else 1.0,
        )
        yield added
        yield replace(added, update="replace")
    if op.passes == 1:
        yield replace(op, weights=(weights * c[..., None, None] * c.shape[1]).astype(np.float32))
    elif factor := sums.factor():
        op = replace(
            op, weights=weights * np.float32(factor), agreement_scale=_denoised(scale / factor)
        )
        for coupling, start in independent_priors(c / factor):
            yield replace(op, coupling=coupling, prior=start)
            yield replace(op, coupling=coupling, prior=start, update="replace")


def _attention(
    passes: Passes, sums: Sums, layout: Array, weights: Array, gain: str
) -> Iterator[Routing]:
    offset, bias = sums.read(layout, coupling=0.0)
    factor = sums.factor()
    scale = passes.agreement_scale(len(layout) * layout.shape[2])
    for over in _AXES if factor else ():
        yield AttentionRouting(
            weights=weights * np.float32(factor),
            offset=_unless_zero(offset / factor),
            bias=_unless_zero(bias),
            softmax_over=over,
            agreement_scale=_denoised(scale / factor**2),
            gain=gain,
        )


def _denoised(number: float) -> float:
    """A measured factor as a float32, and as exactly 1 if only rounding errors say otherwise."""
    return 1.0 if math.isclose(number, 1, rel_tol=1e-5) else float(np.float32(number))


def _unless_zero(array: Array) -> Array | None:
    return array.astype(np.float32) if array.any() else None


def _nan_at(size: int, position: int) -> Array:
    x = np.zeros(size, np.float32)
    x[position] = np.nan
    return x
