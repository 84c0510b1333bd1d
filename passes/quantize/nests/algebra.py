"""Arithmetic on Reals. Each operation picks the form that is precise enough, and then cheapest."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from capsc.ir.arithmetic import INT32_MAX
from capsc.ir.graph import Array
from capsc.ir.nest.logarithms import OCTAVE, ONE_BITS
from capsc.ir.nest.program import TABLE_ENTRIES, Opcode
from capsc.passes.quantize.nests.reals import (
    HALF,
    LARGE,
    LOG_LIMIT,
    WORD,
    Converter,
    Real,
    Table,
    add_exponents,
    headroom,
)

NAT = math.log(2) / OCTAVE
"""The natural logarithm that one step of an exponent stands for."""
_FEWEST_STEPS = 1 << 11
"""An operand of a long sum gives up bits to keep that sum in 32, but only down to this."""
_FINE = 1 << 13
"""A tensor with this many steps is fine enough for another to be added on its scale."""


class Algebra(Converter):
    def multiply(self, a: Real, b: Real) -> Real:
        if a.is_number or b.is_number:
            return b.times(a.scale) if a.is_number else a.times(b.scale)
        is_outer = self.axes(a) - self.axes(b) and self.axes(b) - self.axes(a)
        if a.exponent and b.exponent and is_outer:
            a, b = self.plain(a), self.plain(b)  # or else each pair would take an exponential
        if (a.factors or a.weights) and (b.factors or b.weights):
            a, b = sorted((self.settled(a), self.settled(b)), key=lambda x: not x.factors)
            a, b = self.word(a), self.word(b) if b.factors else b
        exponent = add_exponents(a.exponent, b.exponent)
        return Real(a.scale * b.scale, a.factors + b.factors, a.weights or b.weights, exponent)

    def settled(self, x: Real) -> Real:
        """Without an exponent, if it is signed. Its mantissa and exponent may else offset each
        other, as in x / |x|, and a sum that trusted the exponent would drop terms that count."""
        return self.plain(x) if x.exponent and (x.factors or x.weights) and self.is_signed(x) else x

    def raised(self, x: Real, power: float) -> Real:
        if power in (0, 1):
            return x if power else Real()
        if not x.factors and not x.exponent:
            return self._of_constant(x, lambda array: array**power)
        if power > 1 and power == round(power):
            half = self.raised(x, power // 2)
            return self.multiply(self.multiply(half, half), x if power % 2 else Real())
        if not self.is_signed(x) or power != round(power):
            x = self.logarithmic(x)
            return Real(
                abs(x.scale) ** power, exponent={t: c * power for t, c in x.exponent.items()}
            )
        x, b = self.word(x), self.builder
        signs = tuple(b.apply("flip", b.number(1), factor) for factor in x.factors if power % 2)
        result = self.raised(self.absolute(x), power)
        return replace(result, factors=signs).times(math.copysign(1, x.scale) ** power)

    def divide(self, a: Real, b: Real) -> Real:
        inverse = self.raised(b, -1)
        if inverse.is_number or inverse.weights:
            return self.multiply(a, inverse)
        a = self.word(a) if inverse.factors else a
        exponent = add_exponents(a.exponent, inverse.exponent)
        return Real(a.scale * inverse.scale, a.factors + inverse.factors, a.weights, exponent)

    def absolute(self, x: Real) -> Real:
        x = self.word(x)
        factors = tuple(self.builder.apply("abs", factor) for factor in x.factors)
        return replace(x, scale=abs(x.scale), factors=factors)

    def exp(self, x: Real) -> Real:
        if not x.factors and not x.exponent:
            return self._of_constant(x, np.exp)
        return Real(exponent={self.integers(x, NAT, LOG_LIMIT - 1): 1})

    def log(self, x: Real) -> Real:
        x = self.logarithmic(x)
        return Real(NAT, (self.power(x.exponent, abs(x.scale)),))

    def add(self, a: Real, b: Real, is_relative: bool = False) -> Real:
        if not a.scale or not b.scale or (a.is_number and b.is_number):
            return Real(a.scale + b.scale) if a.is_number and b.is_number else a if a.scale else b
        if is_relative and self._needs_logarithms(a, b):
            return self._add_logarithms(a, b)
        is_difference = a.scale * b.scale < 0
        unit, x, y = self._on_one_scale(a, b.times(-1) if is_difference else b)
        return Real(unit, (self.builder.apply("sub" if is_difference else "add", x, y),))

    def extreme(self, opcode: Opcode, a: Real, b: Real, is_relative: bool = False) -> Real:
        """The "max" or the "min" of the two."""
        if is_relative and self._needs_logarithms(a, b):
            return Real(exponent={self.builder.apply(opcode, self._log2(a), self._log2(b)): 1})
        if opcode == "min" and b.is_number and b.scale > (most := self.bound(a, headroom(WORD))):
            b = Real(most)  # a far limit must not coarsen the scale
        if opcode == "max" and b.is_number and b.scale < (least := -self.bound(a, headroom(WORD))):
            b = Real(least)
        unit, x, y = self._on_one_scale(a, b)
        turned: Opcode = "min" if opcode == "max" else "max"
        return Real(unit, (self.builder.apply(opcode if unit > 0 else turned, x, y),))

    def largest(self, x: Real, along: Collection[int]) -> Real:
        x = self.plain(x)
        values = self.integers(x, abs(x.scale), INT32_MAX - 1)
        return Real(abs(x.scale), (self.builder.reduce("largest", [values], along),), reach=x.reach)

    def tabulate(self, x: Real, function: Callable[[Array], Array]) -> Real:
        b, unit = self.builder, self.bound(x, headroom(HALF)) / HALF
        values = function(np.linspace(-HALF - 1, HALF + 1, TABLE_ENTRIES) * unit)
        step = float(np.abs(values).max() or 1) / HALF
        place = b.apply("add", self.integers(x, unit, HALF), b.number(HALF + 1))
        return Real(step / 256, (b.table(place, np.rint(values / step)),))

    def total(self, x: Real, along: Collection[int], is_relative: bool = False) -> Real:
        """The sum. Whatever does not vary along those axes stays outside it."""
        b, summed = self.builder, self.axes(x) & set(along)
        varies = any(summed & set(b.axes(term)) for term in x.exponent)
        if is_relative and varies and x.weights and not self.is_signed(x):
            x = self.logarithmic(x)  # or else a term with no weight could set the shared exponent
        if summed and (varies or (len(x.factors) == 1 and not x.weights)):
            x = self.word(x)
        x = replace(x.times(b.program.size(set(along) - summed)), reach=math.inf)
        if not summed:
            return x
        count = b.program.size(summed)
        if varying := {t: c for t, c in x.exponent.items() if summed & set(b.axes(t))}:
            x = self._aligned(x, varying, summed, is_relative)
        elif x.weights:
            x = self.rounded(x, self._weight_limit(x, x.weights, summed))
        if (excess := (self.magnitude(*x.factors) * count).bit_length() - 61) > 0:
            *others, widest = sorted(x.factors, key=self.magnitude)
            narrow = b.shift(widest, excess)
            factors = (narrow, narrow) if others == [widest] else (*others, narrow)
            x = replace(x, scale=x.scale * 2 ** (excess * factors.count(narrow)), factors=factors)
        operands = (*x.factors, b.number(1), b.number(1))[:2]
        total = b.reduce("dot", operands, summed)
        if is_relative and varying and len(x.factors) == 1 and self.magnitude(total) <= INT32_MAX:
            total = b.clamp(total, self.magnitude(*x.factors), INT32_MAX)  # one share is whole
        if varying and len(x.factors) == 2 and self.magnitude(x.factors[1]) <= HALF:
            drop = self.magnitude(x.factors[1]).bit_length() - 1  # below one step of the terms
            x, total = x.times(2**drop), b.shift(total, drop)
        return Real(x.scale, (total,), exponent=x.exponent)

    def contract(self, a: Real, b: Real, along: Collection[int], is_relative: bool) -> Real:
        """Σ a · b. In a large one, signed operands get 16 bits, for which every core has a MAC."""
        count, is_square = self.builder.program.size(along), a is b
        is_large = self.builder.program.size(self.axes(a) | self.axes(b)) >= 2 * LARGE
        if is_large and not is_relative and not is_square:
            a, b = sorted((a, b), key=self.size, reverse=True)
            a = self._halved(a, HALF)
            spare = INT32_MAX // (count * self.magnitude(*a.factors) + 1)
            limit = (1 << spare.bit_length() - 1) - 1 if spare > 2 * _FEWEST_STEPS else HALF
            b = self._halved(b, min(limit, HALF))
        a = self.settled(a)
        return self.total(self.multiply(a, a if is_square else self.settled(b)), along, is_relative)

    def _halved(self, x: Real, limit: int) -> Real:
        is_narrow = not x.exponent and self.magnitude(*x.factors) <= HALF + 1
        return x if is_narrow or not x.factors or not self.is_signed(x) else self.plain(x, limit)

    def _aligned(self, x: Real, varying: dict[int, float], summed: set[int], is_fine: bool) -> Real:
        """Block floating point: the terms of each sum share the largest of their exponents."""
        b, count = self.builder, self.builder.program.size(summed)
        power = self.power(varying)
        top = b.reduce("largest", [power], summed)
        bits = max(ONE_BITS - (count - 1).bit_length(), 20)
        share = b.decay(b.apply("sub", top, power), ONE_BITS - bits)
        magnitude = self.magnitude(*x.factors)
        if x.factors and not is_fine and magnitude <= HALF + 1:
            spare = INT32_MAX // (count * magnitude)
            kept = min(spare.bit_length() - 1, 14) if spare >= _FEWEST_STEPS else 14
            share, bits = b.shift(share, bits - kept), kept
        exponent = add_exponents(
            {t: c for t, c in x.exponent.items() if t not in varying}, {top: 1}
        )
        return Real(x.scale / 2**bits, (*x.factors, share), exponent=exponent)

    def _weight_limit(self, x: Real, weights: Table, summed: set[int]) -> int:
        """The most steps, within 16 bits, at which the sums surely fit 32."""
        sizes = np.abs(weights.array) / np.abs(weights.array).max()
        own = tuple(place for place, axis in enumerate(weights.axes) if axis in summed)
        count = self.builder.program.size(summed)
        norm = sizes.sum(own).max() * self.builder.program.size(summed - {*weights.axes})
        limit = int((INT32_MAX * 0.99 / self.magnitude(*x.factors) - count) / norm)
        return min(limit, HALF) if limit >= _FEWEST_STEPS else HALF

    def _of_constant(self, x: Real, function: Callable[[Array], Array]) -> Real:
        with np.errstate(all="ignore"):
            array = function(np.asarray(x.scale * (x.weights.array if x.weights else 1.0)))
        if not np.isfinite(array).all():
            raise OverflowError("a constant is not finite")
        return Real(weights=Table(array, x.weights.axes)) if x.weights else Real(float(array))

    def _needs_logarithms(self, a: Real, b: Real) -> bool:
        """Whether two positive terms span more than 32 bits."""
        if self.is_signed(a) or self.is_signed(b):
            return False
        step = max(self.bound(x, headroom(WORD)) for x in (a, b)) / WORD
        floor = max((x.scale for x in (a, b) if x.is_number), default=0)
        return bool(a.exponent or b.exponent) or floor < step * _FEWEST_STEPS

    def _log2(self, x: Real) -> int:
        return self.builder.clamp(self.log(x).factors[0], -LOG_LIMIT, LOG_LIMIT)

    def _add_logarithms(self, a: Real, b: Real) -> Real:
        """log(a + b) = log(larger) + log(1 + smaller / larger)"""
        build, bits, (a, b) = self.builder, ONE_BITS - 1, sorted((a, b), key=lambda x: x.is_number)
        is_sum = b.is_number and len(a.factors) == 1 and build.bounds[a.factors[0]].low > 0
        x, y = self.log(a).factors[0] if is_sum else self._log2(a), self._log2(b)
        gap = build.apply("sub", y, x)
        ratio = build.decay(build.apply("abs", gap), ONE_BITS - bits)
        excess = build.apply("log2", build.apply("add", ratio, build.number(1 << bits)))
        if is_sum:  # as a multiple of a, whose exponent will cancel that of a weighted sum
            growth = build.apply("add", build.apply("max", gap, build.number(0)), excess)
            a = self.logarithmic(a)
            return Real(a.scale / 2**bits, exponent=add_exponents(a.exponent, {growth: 1}))
        return Real(2.0**-bits, exponent={build.apply("add", build.apply("max", x, y), excess): 1})

    def _on_one_scale(self, a: Real, b: Real) -> tuple[float, int, int]:
        """A unit, and both in it. The larger tensor keeps its own scale, if that is fine enough."""
        a, b = (self.plain(x) if self._is_large(x, other) else x for x, other in ((a, b), (b, a)))
        bound = max(self.bound(x, headroom(WORD)) for x in (a, b))
        limit = WORD if a.exponent or b.exponent else 2 * WORD
        unit = math.copysign(bound / (limit + 1), a.scale)
        plain = [
            self.word(replace(x, is_relative=False)) for x in (a, b) if x.factors and not x.exponent
        ]
        if not plain:
            return unit, self.integers(a, unit, limit), self.integers(b, unit, limit)
        lead = min(plain, key=lambda x: (-self.size(x), abs(x.scale)))
        steps, places = self.magnitude(*lead.factors), math.ceil(math.log2(abs(unit / lead.scale)))
        if places <= 0 and steps >= _FINE and self.size(lead) >= LARGE:
            places = 0
        unit = math.copysign(lead.scale * 2.0**places, a.scale)
        if places == 0 and steps <= HALF + 1:  # so that the square of a difference fits 32 bits
            needed = max(self.bound(x, headroom(HALF)) for x in (a, b)) / abs(unit)
            limit = min((1 << (max(math.ceil(needed), steps) - 1).bit_length()) - 1, WORD)
        return unit, self.integers(a, unit, limit), self.integers(b, unit, limit)

    def _is_large(self, x: Real, other: Real) -> bool:
        return (
            bool(x.exponent) and self.is_signed(x) and self.size(x) >= max(LARGE, self.size(other))
        )
