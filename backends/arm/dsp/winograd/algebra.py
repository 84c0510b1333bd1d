"""The matrices of a Toom-Cook filter F(m, r), in integers.

It gives m outputs of an r-tap filter with m + r − 1 multiplies, where the definition takes m·r:

    scale · outputs = output · (point_factors ⊙ (weights · taps) ⊙ (inputs · values))

A point (a, b) stands for a / b. The usual fractions are gathered into `scale`, so that the identity
holds modulo 2^32, and accumulators may wrap on the way. F(2, 2) is the three-for-four fast FIR
filter, and F(2, 3) and F(4, 3) are those that convolutional networks know as Winograd's.
"""

import math
from dataclasses import dataclass
from functools import cache

Matrix = tuple[tuple[int, ...], ...]

_FINITE_POINTS = ((0, 1), (1, 1), (-1, 1), (2, 1), (-2, 1), (1, 2), (-1, 2))
"""Those whose powers are shifts. More would outgrow 16-bit operands."""
_INFINITY = (1, 0)
MOST_POINTS = len(_FINITE_POINTS) + 1


@dataclass(frozen=True)
class Algorithm:
    """The last point is infinity. It alone reads the last input, and it meets only the last tap.

    So a filter with one tap fewer runs on the same matrices, and leaves that point out.
    """

    inputs: Matrix
    """[point, input]"""
    weights: Matrix
    """[point, tap]"""
    output: Matrix
    """[output, point]"""
    point_factors: tuple[int, ...]
    """The odd number that multiplies each point's sum, once for all outputs."""
    scale: int

    @property
    def points(self) -> int:
        return len(self.inputs)

    @property
    def scale_bits(self) -> int:
        """The power of two in `scale`. A sum needs so many bits to spare."""
        return (self.scale & -self.scale).bit_length() - 1

    @property
    def odd_inverse(self) -> int:
        """Multiplying by this, modulo 2^32, divides exactly by the rest of `scale`."""
        return pow(self.scale >> self.scale_bits, -1, 1 << 32)

    @property
    def fits_16_bits(self) -> bool:
        """Whether any int8 inputs and weights still fit an int16 once they are transformed."""
        return all(128 * sum(map(abs, row)) < 1 << 15 for row in (*self.inputs, *self.weights))


@cache
def toom_cook(outputs: int, taps: int) -> Algorithm:
    """By Lagrange's interpolation, transposed from a product of polynomials to a filter."""
    points = (*_FINITE_POINTS[: outputs + taps - 2], _INFINITY)
    inputs, denominators = [], []
    for point in points:
        basis = _vanishing_at([other for other in points if other != point])
        value = sum(c * power for c, power in zip(basis, _powers(point, len(points)), strict=True))
        inputs.append(tuple(c if value > 0 else -c for c in basis))
        denominators.append(abs(value))
    scale = math.lcm(*denominators)
    factors = [scale // denominator for denominator in denominators]
    columns = [
        [power * (factor & -factor) for power in _powers(point, outputs)]
        for point, factor in zip(points, factors, strict=True)
    ]
    return Algorithm(
        inputs=tuple(inputs),
        weights=tuple(_powers(point, taps) for point in points),
        output=tuple(zip(*columns, strict=True)),
        point_factors=tuple(factor // (factor & -factor) for factor in factors),
        scale=scale,
    )


def _powers(point: tuple[int, int], count: int) -> tuple[int, ...]:
    """1, x, x², … at x = a / b, times the power of b that makes them whole."""
    a, b = point
    return tuple(a**n * b ** (count - 1 - n) for n in range(count))


def _vanishing_at(points: list[tuple[int, int]]) -> list[int]:
    """The coefficients of the product of b·x − a over those points, from the constant up."""
    product = [1]
    for a, b in points:
        product = [
            b * low - a * same for low, same in zip([0, *product], [*product, 0], strict=True)
        ]
    return product
