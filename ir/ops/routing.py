"""Routing between capsules, on int8 inputs u[I, Di]:

    p[i, j] = weights[i, j] · (u[i] − input_zero_point) · capsule_scale[i] / 256      int16
    for each pass:
        c = softmax(p[i, j] · V[j] + prior[i, j])                                     12 bits
        s[j] = Σ_i c[i, j] · p[i, j] · sum_scale / 2^34 + bias[j]                     int32
        V[j] += squash(s[j])            (the last pass gives squash(s[j]) as the output)

A logit is the prediction dotted with V, the sum of the earlier outputs. So neither logits nor
predictions need to be stored: a kernel streams over i, with O(J·Do) state.

A leaky softmax or a sigmoid may take the place of the softmax over the outputs.
Self-attention routing is two such passes, the first with a linear gain.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from capsc.ir import arithmetic
from capsc.ir.arithmetic import EXP_STEPS, EXP_TABLE, round_shift
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.base import sparse
from capsc.ir.ops.capsules import Coupling, SoftmaxOver, SquashAlong, Update
from capsc.ir.ops.integer import IntegerOp

COUPLING_ONE = 1 << 12
"""A coupling of 1. Sixteen products of a coupling and a prediction fit 32 bits."""
SUM_SHIFT = 34
"""The fractional bits of `sum_scale` and `offset_scale`."""
PREDICTION_SHIFT = 8
"""The fractional bits of `capsule_scale`."""
PREDICTION_LIMIT = 32767
"""Kernels hold a prediction in an int16."""
SIGMOID_TABLE = np.rint(
    COUPLING_ONE / 2 * np.tanh(np.arange(len(EXP_TABLE)) / EXP_STEPS / 2)
).astype(np.int16)
"""sigmoid(x) − 1/2 as a coupling, for x ≥ 0. It has the steps and the length of EXP_TABLE."""


class RoutingSizes(NamedTuple):
    """The dimensions of a routing layer, which formulas call I, J, Do and Di."""

    inputs: int
    """The number of input capsules."""
    outputs: int
    """The number of output capsules."""
    output_size: int
    """The values in one output capsule."""
    input_size: int
    """The values in one input capsule."""


@dataclass(frozen=True, eq=False, kw_only=True)
class QRouting(IntegerOp):
    weights: Array
    """int8 [I, J, Do, Di], or [1, J, Do, Di] when shared. Never −128."""
    capsule_scale: Array
    """uint8 [I], at most 128, and such that no prediction exceeds PREDICTION_LIMIT."""
    table: Array
    """The gain table of the last pass."""
    inner_table: Array
    """The gain table of the other passes."""
    prior: Array | None = None
    """int16 [I, J], in steps of the exponential table. With "replace", for the first pass only."""
    offset: Array | None = None
    """int16 [I, J], at most COUPLING_ONE: the last pass adds Σ offset · p · offset_scale / 2^34."""
    bias: Array | None = None
    """int32 [J, Do], for the last pass."""
    inner_bias: Array | None = None
    """int32 [J, Do], for the other passes."""
    weight_bits: int = 8
    """With 4, every weight lies in −8 … 7, and a backend may pack two to a byte."""
    input_zero_point: int = 0
    passes: int
    softmax_over: SoftmaxOver = "outputs"
    """Over the inputs, couplings are not normalised; `sum_scale` is divided by their total."""
    coupling: Coupling = sparse("softmax")
    update: Update = "add"
    squash_along: SquashAlong = "capsule"
    logit_shift: int
    """A logit is in units of 2^−logit_shift steps of the exponential table."""
    agreement_limit: int
    """V is clamped to ± this, which keeps every logit under 2^30."""
    sum_scale: int
    offset_scale: int = 0
    table_shift: int
    inner_table_shift: int

    @property
    def sizes(self) -> RoutingSizes:
        _, outputs, output_size, input_size = self.weights.shape
        return RoutingSizes(len(self.capsule_scale), outputs, output_size, input_size)

    @property
    def coupling_table(self) -> Array:
        """The table in which kernels look up logits."""
        return SIGMOID_TABLE if self.coupling == "sigmoid" else EXP_TABLE

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, *self.weights.shape[1:3])

    def macs(self, *inputs: Shape) -> int:
        return math.prod(self.sizes) * self.passes

    def with_inputs(self, capsules: Array) -> "QRouting":
        """This layer for those input capsules alone, in that order."""
        return replace(
            self,
            weights=self.weights if len(self.weights) == 1 else self.weights[capsules],
            capsule_scale=self.capsule_scale[capsules],
            prior=None if self.prior is None else self.prior[capsules],
            offset=None if self.offset is None else self.offset[capsules],
        )

    def run(self, *inputs: Array) -> Array:
        # float64 is exact here: inputs of 16 bits leave room for 2^30 products.
        weights = self.weights.reshape(len(self.weights), -1, self.sizes.input_size).astype(float)
        return np.stack([self._route(self._predictions(weights, u))[None] for u in inputs[0]])

    def _predictions(self, weights: Array, u: Array) -> Array:
        inputs, outputs, output_size, _ = self.sizes
        centred = u.reshape(inputs, -1, 1).astype(np.float64) - self.input_zero_point
        scaled = (weights @ centred).astype(np.int64) * self.capsule_scale[:, None, None]
        return round_shift(scaled, PREDICTION_SHIFT).reshape(inputs, outputs, output_size)

    def _route(self, p: Array) -> Array:
        earlier = np.zeros(p.shape[1:], np.int64)
        for number in range(self.passes - 1):
            s = self._sums(p, earlier, number) + _or_zero(self.inner_bias)
            v = self._squash(s, self.inner_table, self.inner_table_shift)
            total = earlier + v if self.update == "add" else v
            earlier = np.clip(total, -self.agreement_limit, self.agreement_limit)
        s = self._sums(p, earlier, self.passes - 1) + _or_zero(self.bias)
        if self.offset is not None:
            s += round_shift(np.einsum("ij,ijd->jd", self.offset, p) * self.offset_scale, SUM_SHIFT)
        return self.saturate(self._squash(s, self.table, self.table_shift))

    def _squash(self, s: Array, table: Array, shift: int) -> Array:
        if self.squash_along == "outputs":
            return arithmetic.squash(s.T, table, shift).T
        capsules = s if self.squash_along == "capsule" else s[..., None]
        return arithmetic.squash(capsules, table, shift).reshape(s.shape)

    def _sums(self, p: Array, earlier: Array, number: int) -> Array:
        logits = np.einsum("ijd,jd->ij", p, earlier)
        if self.prior is not None and (number == 0 or self.update == "add"):
            logits += self.prior.astype(np.int64) << self.logit_shift
        if self.softmax_over == "outputs":
            c, scale = _COUPLINGS[self.coupling](logits, self.logit_shift), np.array(self.sum_scale)
        else:
            c = round_shift(arithmetic.exponentials(logits, self.logit_shift, 0), 3)
            scale = self.sum_scale // c.sum(0)[:, None]
        return round_shift(np.einsum("ij,ijd->jd", c, p) * scale, SUM_SHIFT)


def couplings(logits: Array, shift: int) -> Array:
    """The softmax along the last axis, with one division for each row."""
    e = arithmetic.exponentials(logits, shift, -1)
    total = e.sum(-1, keepdims=True)
    return round_shift(e * (((COUPLING_ONE << 16) + total // 2) // total), 16)


def _leaky_couplings(logits: Array, shift: int) -> Array:
    leak = np.zeros_like(logits[..., :1])
    return couplings(np.concatenate([leak, logits], -1), shift)[..., 1:]


def _sigmoid_couplings(logits: Array, shift: int) -> Array:
    steps = np.minimum(round_shift(np.abs(logits), shift), len(SIGMOID_TABLE) - 1)
    return np.asarray(COUPLING_ONE // 2 + np.sign(logits) * SIGMOID_TABLE[steps])


_COUPLINGS = {"softmax": couplings, "leaky": _leaky_couplings, "sigmoid": _sigmoid_couplings}


def uniform_coupling(outputs: int, coupling: Coupling = "softmax") -> int:
    """The coupling when all logits are 0."""
    return int(_COUPLINGS[coupling](np.zeros(outputs, np.int64), 0)[0])


def _or_zero(array: Array | None) -> Array | int:
    return 0 if array is None else array
