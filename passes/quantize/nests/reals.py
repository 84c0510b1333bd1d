"""Real tensors as integers of a program, and conversions between their forms.

A `Real` is a mantissa times a power of two. Either may be absent, and the power is itself a tensor.
So exponentials, reciprocals and roots are sums of logarithms, which lose nothing however small
they are, and cost nothing until a plain integer is needed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from capsc.ir.arithmetic import INT32_MAX
from capsc.ir.graph import Array
from capsc.ir.nest.builder import ProgramBuilder
from capsc.ir.nest.logarithms import LOG_OF_ZERO, OCTAVE, ONE_BITS
from capsc.ir.nest.program import Axes

WORD, HALF = (1 << 29) - 1, (1 << 15) - 1
"""The magnitudes at which values are held in 32 bits, with room for a few sums, and in 16."""
LARGE = 256
"""From this many elements, a tensor's time and memory count for more than its last bits."""
LOG_LIMIT = 1 << 29
"""Of a logarithm: 8,192 octaves."""

Exponent = Mapping[int, float]
"""A sum of logarithms: values of the program, each with its coefficient."""


@dataclass(frozen=True)
class Table:
    """A real constant that is not yet rounded, since its reader decides how many bits it gets."""

    array: Array
    axes: Axes


@dataclass(frozen=True)
class Real:
    """scale · weights · Π factors · 2^exponent"""

    scale: float = 1.0
    factors: tuple[int, ...] = ()
    """At most two values, so that a product that is only summed is never formed."""
    weights: Table | None = None
    exponent: Exponent = field(default_factory=dict)
    reach: float = math.inf
    """The largest magnitude in calibration, where that is known."""
    is_relative: bool = False
    """Whether its small values matter as much as its large ones."""

    @property
    def is_number(self) -> bool:
        return not (self.factors or self.weights or self.exponent)

    def times(self, number: float) -> "Real":
        if not number:
            return Real(0.0)
        return replace(self, scale=self.scale * number, reach=self.reach * abs(number))


def headroom(limit: int) -> int:
    """How far beyond calibration a value held within ±limit can go before it saturates."""
    return 16 if limit > 1 << 20 else 2


class Converter:
    """Turns a Real into the form that an operation needs."""

    def __init__(self, builder: ProgramBuilder) -> None:
        self.builder = builder

    def axes(self, x: Real) -> set[int]:
        return {*self.builder.axes(*x.factors, *x.exponent), *(x.weights.axes if x.weights else ())}

    def size(self, x: Real) -> int:
        return self.builder.program.size(self.axes(x))

    def magnitude(self, *factors: int) -> int:
        return math.prod(self.builder.bounds[factor].magnitude for factor in factors)

    def is_signed(self, x: Real) -> bool:
        """Whether it could be negative."""
        is_square = len(x.factors) == 2 and x.factors[0] == x.factors[1]
        if not is_square and any(self.builder.bounds[factor].low < 0 for factor in x.factors):
            return True
        return x.scale < 0 or (x.weights is not None and x.weights.array.min() < 0)

    def bound(self, x: Real, room: float) -> float:
        """The magnitude to provide for: what is proved, or `room` times what was seen."""
        bounds = self.builder.bounds
        power = sum(max(c * end for end in bounds[term]) for term, c in x.exponent.items())
        proved = abs(x.scale) * self.magnitude(*x.factors) * 2 ** min(power / OCTAVE, 200)
        proved *= float(np.abs(x.weights.array).max()) if x.weights else 1
        return max(min(proved, room * x.reach if x.reach else math.inf), 1e-38)

    def rounded(self, x: Real, limit: int = HALF) -> Real:
        """With its weights as one more factor, within ±limit."""
        if x.weights is None:
            return x
        unit = float(np.abs(x.weights.array).max()) / limit
        constant = self.builder.constant(np.rint(x.weights.array / unit), x.weights.axes)
        return replace(x, scale=x.scale * unit, factors=(*x.factors, constant), weights=None)

    def multiplied(self, x: Real) -> Real:
        """With no weights, and at most one factor, which may have 64 bits."""
        x = self.rounded(x, HALF if x.factors else WORD)
        if len(x.factors) < 2:
            return x
        return replace(x, factors=(self.builder.apply("mul", *x.factors),))

    def word(self, x: Real) -> Real:
        """With no weights, and at most one factor, which fits 32 bits."""
        x = self.multiplied(x)
        if (magnitude := self.magnitude(*x.factors)) <= INT32_MAX:
            return x
        if (x.is_relative or x.exponent) and not self.is_signed(x) and self.size(x) < 8 * LARGE:
            return self.logarithmic(x)
        expected = magnitude if x.exponent else self.bound(x, headroom(WORD)) / abs(x.scale)
        drop = max(math.ceil(math.log2(expected / WORD)), 0)
        narrow = self.builder.clamp(self.builder.shift(x.factors[0], drop), -INT32_MAX, INT32_MAX)
        return replace(x, scale=x.scale * 2**drop, factors=(narrow,))

    def logarithmic(self, x: Real) -> Real:
        """As a power of two alone. Where `x` is negative, that is as good as zero."""
        x = self.multiplied(x)
        if not x.factors:
            return x
        positive = x.factors[0] if x.scale > 0 else self._negated(x.factors[0])
        exponent = add_exponents(x.exponent, {self.builder.apply("log2", positive): 1})
        return replace(x, scale=abs(x.scale), factors=(), exponent=exponent)

    def plain(self, x: Real, limit: int | None = None) -> Real:
        """As one factor within ±limit, or else with as many bits as are cheap."""
        if x.exponent and not limit:
            limit = (
                HALF if self.size(x) >= LARGE and self.is_signed(x) and not x.is_relative else WORD
            )
        if not x.exponent:
            x = self.word(replace(x, is_relative=False))
            if x.factors and self.magnitude(*x.factors) <= (limit or INT32_MAX) + 1:
                return x
        limit = limit or WORD
        unit = self.bound(x, headroom(limit)) / limit
        if x.factors and not x.exponent:  # a shift is quicker than a multiply
            unit = x.scale * 2 ** max(math.ceil(math.log2(unit / abs(x.scale))), 0)
        return Real(unit, (self.integers(x, unit, limit),), reach=x.reach)

    def integers(self, x: Real, unit: float, limit: int) -> int:
        """x / unit, rounded and saturated. A limit of 2^n − 1 allows −2^n, as int16 does."""
        b, ratio = self.builder, x.scale / unit
        if not x.factors and not x.exponent:
            table = x.weights or Table(np.ones(()), ())
            return b.constant(np.rint(np.clip(table.array * ratio, -limit, limit)), table.axes)
        x = self.multiplied(x)
        if x.exponent:
            scaled = self._raised(x, unit, limit)
        else:
            scaled = self._rescaled(x.factors[0], x.scale / unit, limit)
        return b.clamp(scaled, -limit - (limit & (limit + 1) == 0), limit)

    def power(self, exponent: Exponent, factor: float = 1.0) -> int:
        """log2(factor · 2^exponent) as one value. The smallest tensors are added first."""
        b = self.builder
        total = b.number(round(math.log2(factor) * OCTAVE) if factor else LOG_OF_ZERO)
        for term in sorted(exponent, key=lambda term: (b.size(term), term)):
            scaled = self._rescaled(term, abs(exponent[term]), LOG_LIMIT)
            if self.magnitude(total) + self.magnitude(scaled) > INT32_MAX - LOG_LIMIT:
                total, scaled = (b.clamp(each, -LOG_LIMIT, LOG_LIMIT) for each in (total, scaled))
            total = b.apply("add" if exponent[term] > 0 else "sub", total, scaled)
        return b.clamp(total, -2 * LOG_LIMIT + 1, 2 * LOG_LIMIT - 1)

    def exp2(self, exponent: Exponent, factor: float, limit: int) -> int:
        """factor · 2^exponent, rounded. It saturates at the first power of two above `limit`."""
        b, bits = self.builder, min(limit.bit_length(), ONE_BITS)
        fall = self.power({t: -c for t, c in exponent.items()}, 2**bits / factor)
        if b.bounds[fall].low < 0:
            fall = b.apply("max", fall, b.number(0))
        return b.shift(b.apply("decay", fall), ONE_BITS - bits)

    def _negated(self, x: int) -> int:
        b = self.builder
        return b.apply("sub", b.number(0), b.clamp(x, -INT32_MAX, INT32_MAX))

    def _raised(self, x: Real, unit: float, limit: int) -> int:
        b = self.builder
        ratio = x.scale / unit
        if not x.factors:
            size = self.exp2(x.exponent, abs(ratio), limit)
            return size if ratio > 0 else self._negated(size)
        mantissa = x.factors[0]
        # One 30-bit gain can serve many elements. The largest mantissas then err by a few steps.
        wanted = max(self.magnitude(mantissa).bit_length() - 1, 0)
        most = min(self.bound(Real(ratio, exponent=x.exponent), math.inf), limit / 2)
        bits = min(wanted, ONE_BITS - math.ceil(math.log2(most)))
        if not max(wanted - 3, 0) <= bits <= wanted <= 30 or b.size(*x.exponent) == self.size(x):
            size = b.scale(mantissa, self.power(x.exponent, abs(ratio)), min(limit, WORD))
            return size if ratio > 0 else self._negated(size)
        gain = self.exp2(x.exponent, abs(ratio) * 2**bits, INT32_MAX)
        return b.shift(b.apply("mul", mantissa, gain if ratio > 0 else self._negated(gain)), bits)

    def _rescaled(self, x: int, ratio: float, limit: int) -> int:
        """x · ratio, exact up to ±limit and at least that beyond."""
        b = self.builder
        ratio = math.copysign(min(abs(ratio), limit + 1), ratio)
        if self.magnitude(x) * abs(ratio) < 0.5:
            return b.number(0)
        fraction, places = math.frexp(ratio)
        if fraction == 0.5 and places <= 1:
            return b.shift(x, 1 - places)
        if self.magnitude(x) > INT32_MAX:
            excess = self.magnitude(x).bit_length() - 30
            drop = max(min(excess, 30 - limit.bit_length() - places), 0)
            x = b.clamp(b.shift(x, drop), -INT32_MAX, INT32_MAX)
            ratio, places = ratio * 2**drop, places + drop
        if self.magnitude(x) * abs(ratio) > INT32_MAX:  # so that the product needs no wide clamp
            most = min(math.ceil((limit + 1) / abs(ratio)), INT32_MAX)
            x = b.clamp(x, -most, most)
        if ratio == -1:
            return self._negated(x)
        if ratio == round(ratio):
            return b.apply("mul", x, b.number(round(ratio)))
        spare = 31 - self.magnitude(x).bit_length()
        shift = spare - 1 - places if spare > 16 else min(30 - places, 32)
        return b.shift(b.apply("mul", x, b.number(round(ratio * 2 ** max(shift, 0)))), shift)


def add_exponents(a: Exponent, b: Exponent) -> Exponent:
    """Terms that cancel are gone, and are never computed."""
    total = {term: a.get(term, 0) + b.get(term, 0) for term in (*a, *b)}
    return {term: coefficient for term, coefficient in total.items() if coefficient}
