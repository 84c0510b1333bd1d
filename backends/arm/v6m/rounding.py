"""Requantization with no long multiply: four products of 16-bit halves, then the clamp."""

from collections.abc import Sequence
from dataclasses import dataclass

from capsc.backends.arm.v6m.thumb1 import Function
from capsc.ir.arithmetic import INT32_MAX
from capsc.ir.ops import QConv, RequantizingOp

CYCLES, RECTIFIED_CYCLES = 24, 16
"""12 to multiply and round, 4 to load the multiplier, 3 to add the offset and 5 to clamp. After a
ReLU there is no offset, and about half of the sums are negative and take 8."""


@dataclass(frozen=True)
class Rounding:
    """How a layer's sums become results.

    The code holds neither multipliers nor the zero point, so that layers can share it.
    """

    op: RequantizingOp
    largest_sum: int
    """In magnitude."""

    @classmethod
    def of_conv(cls, op: QConv) -> "Rounding":
        return cls(op, max(int(abs(limits).max()) for limits in op.sum_limits()))

    @property
    def offset(self) -> int:
        """What to add to a scaled sum, so that the lowest result is 0."""
        return self.op.zero_point - self.op.low

    @property
    def cycles(self) -> int:
        return CYCLES if self.offset else RECTIFIED_CYCLES

    def write(
        self, f: Function, value: str, spare: Sequence[str], multiplier: Sequence[str], offset: str
    ) -> None:
        """Replace the sum in `value` with the result, in its low bits.

        Args:
            spare: Three low registers to overwrite.
            multiplier: The instructions that load its lower and its upper half, with {} for
                the register.
            offset: The register or slot that holds `offset`, unless that is 0.
        """
        outside, inside = f.label(), f.label()
        if not self.offset:  # a negative sum can only give the lowest result
            f(f"cmp {value}, #0", f"blt {outside}f")
        if self.op.shift:
            f(f"lsls {value}, {value}, #{self.op.shift}")
        self._scale(f, value, spare, multiplier)
        if self.offset:
            f.get(spare[0], offset)
            f(f"adds {value}, {value}, {spare[0]}")
        span = self.op.high - self.op.low
        if span < 256:
            f(f"cmp {value}, #{span}")
        else:
            f.set(spare[0], span)
            f(f"cmp {value}, {spare[0]}")
        f(f"bls {inside}f")
        f.place(outside)
        f(f"asrs {value}, {value}, #31", f"mvns {value}, {value}")
        if span != (1 << self.op.bits) - 1:
            f.set(spare[0], span)
            f(f"ands {value}, {spare[0]}")
        f.place(inside)
        f.advance(value, self.op.low % (1 << self.op.bits), spare[0])

    def _scale(
        self, f: Function, value: str, spare: Sequence[str], multiplier: Sequence[str]
    ) -> None:
        """value = value * multiplier / 2^32, rounded."""
        lower, middle, factor = spare
        f(f"uxth {lower}, {value}", f"asrs {value}, {value}, #16", multiplier[0].format(factor))
        f(f"movs {middle}, {lower}", f"muls {middle}, {factor}", f"lsrs {middle}, {middle}, #16")
        f(f"muls {factor}, {value}", f"adds {middle}, {middle}, {factor}")
        f(multiplier[1].format(factor), f"muls {lower}, {factor}", f"muls {value}, {factor}")
        if not self._middle_fits:
            f(f"asrs {factor}, {middle}, #16", f"adds {value}, {value}, {factor}")
            f(f"uxth {middle}, {middle}")
        shift = "asrs" if self._middle_fits else "lsrs"
        # The last bit to be shifted out is the carry, and rounds.
        f(f"adds {middle}, {middle}, {lower}", f"{shift} {middle}, {middle}, #16")
        f(f"adcs {value}, {middle}")

    @property
    def _middle_fits(self) -> bool:
        """Whether the two products of an upper half with a lower one add up within 32 bits."""
        uppers = (self.largest_sum << self.op.shift >> 16) + (int(self.op.multiplier.max()) >> 16)
        return (uppers + 2) * 0xFFFF <= INT32_MAX


def halves_at(pointer: str, offset: int) -> list[str]:
    """The loads of a multiplier that lies in memory."""
    return [f"ldrh {{}}, [{pointer}, #{offset + half}]" for half in (0, 2)]


def halves_in(homes: Sequence[str]) -> list[str]:
    """The loads of a multiplier whose halves lie in two high registers or stack slots."""
    return [f"{'ldr' if home.startswith('[') else 'mov'} {{}}, {home}" for home in homes]


def put_halves(f: Function, multiplier: str, homes: Sequence[str], spare: str) -> None:
    """Split the multiplier in a low register, for `halves_in`."""
    f(f"uxth {spare}, {multiplier}", f"lsrs {multiplier}, {multiplier}, #16")
    f.put(spare, homes[0])
    f.put(multiplier, homes[1])
