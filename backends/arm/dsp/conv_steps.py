"""The products of the direct convolution: a step takes two values of each pixel through each lane.

With two pixels and four lanes of PAIRS, that is four loads, two SXTB16 and eight SMLAD.
"""

from dataclasses import dataclass
from functools import cached_property

from capsc.backends.arm.dsp.conv_filters import Coding, Filters, unpack_nibbles
from capsc.backends.arm.dsp.registers import Block
from capsc.backends.arm.dsp.tiles import W, X
from capsc.backends.arm.schedule import issue_cycles
from capsc.backends.arm.thumb import Address, Function
from capsc.ir.targets import Target

SUMS = (("r6", "r7", "r8", "r9"), ("r10", "r11", "r12", "lr"))
"""For each pixel: the sums of 4 lanes, or the low and high words of those of 2."""
OPERANDS = ("r2", "r3", "r4", "r5")
_UNPACKED, _WIDENED = "r5", "r12"
"""Where weights are unpacked to, and an int8 input is widened to, if they need that."""
_UNPACKING = {Coding.PAIRS: 0.5, Coding.NIBBLES: 1.75, Coding.BYTES: 1}
"""Instructions for each lane: an SXTB16 for two, 5 more for four, or an SXTB16 each."""
_MULTIPLIER_SLACK = 1.05
"""Under dual issue, a few loads find no free register in time to issue beside a product."""


@dataclass(frozen=True)
class Steps:
    filters: Filters
    pixels: int
    staged: bool
    target: Target
    widens: bool = False
    """Whether the one pixel is int8, and is widened as it is read. A word is then two steps."""

    @property
    def coding(self) -> Coding:
        return self.filters.coding(self.staged)

    @property
    def words(self) -> int:
        """The words of weights that a step reads."""
        return self.filters.step_words(self.staged)

    @property
    def unit(self) -> int:
        """Steps that share a load, and so must be written together."""
        return 2 if self.widens else self.filters.chain

    @cached_property
    def sums(self) -> list[tuple[str, ...]]:
        """For each pixel, the register of each lane's sum, or of its low word."""
        stride = 2 if self.coding is Coding.HALFWORDS else 1
        return [sums[::stride][: self.filters.lanes] for sums in SUMS[: self.pixels]]

    def input_bytes(self, steps: int) -> int:
        """How far so many steps move through a window. They must be whole units."""
        return 4 * steps // self.unit

    @cached_property
    def instructions(self) -> float:
        """In the average step."""
        unpacking = _UNPACKING.get(self.coding, 0) * self.filters.lanes + self.widens
        return self._loads + unpacking + self.pixels * self.filters.lanes

    @cached_property
    def cycles(self) -> float:
        """Dual issue gets no further than the one multiplier allows."""
        if self.pixels == 1:
            runs = self._loads / len(self._spare)
        else:
            runs = -(-self.words // (len(self._spare) - self.pixels))
        products = self.pixels * self.filters.lanes
        return max(issue_cycles(self.target, self.instructions, runs), _MULTIPLIER_SLACK * products)

    def lines(self, f: Function, steps: range, start: list[tuple[str, ...]] | None) -> list[str]:
        """The instructions of those steps. The first adds to `start`, or to zero if it is None."""
        block, held = Block(), dict[Address, str]()

        def value(address: Address) -> str:
            if address not in held:
                held[address] = block.value("\n".join(f.aside(lambda: f.load([("{0}", address)]))))
            return held[address]

        for step in steps:
            first = self.filters.header_bytes + 4 * self.words * step
            weights = [value((W, first + 4 * word)) for word in range(self.words)]
            if self.widens:
                x = value((X, step // 2 * 4))
                block(f"sxtb16 {_WIDENED}, {x}" + ", ror #8" * (step % 2))
                inputs = [_WIDENED]
            else:
                at, apart = self.filters.input_offset(step), self.filters.im2col.window_step
                inputs = [value((X, at + pixel * apart)) for pixel in range(self.pixels)]
            self._step(f, block, weights, inputs, start if step == steps[0] else self.sums)
            if (step + 1) % self.unit == 0:
                held.clear()
        lines = "\n".join(f.aside(lambda: self._allocate(f, block))).splitlines()
        return _with_whole_runs(lines)

    @property
    def _loads(self) -> float:
        shared = 1 / 2 if self.widens else (self.pixels - 1) * (1 - 1 / self.filters.chain)
        return self.words + self.pixels - shared

    @cached_property
    def _spare(self) -> list[str]:
        """The registers that operands are loaded into. One pixel leaves lr for the loop's end."""
        free = [*OPERANDS, *(SUMS[1][:3] if self.pixels == 1 else ())]
        taken = {_UNPACKED: self.coding in (Coding.NIBBLES, Coding.BYTES)}
        taken[_WIDENED] = self.widens
        return [register for register in free if not taken.get(register)]

    def _allocate(self, f: Function, block: Block) -> None:
        if not block.write(f, self._spare, self.target.dual_issue):
            raise AssertionError("a step holds more operands than there are registers")

    def _step(
        self,
        f: Function,
        block: Block,
        weights: list[str],
        inputs: list[str],
        start: list[tuple[str, ...]] | None,
    ) -> None:
        def multiply(w: str, lane: int) -> None:
            for pixel in reversed(range(self.pixels)):  # pixel 0 may hold the bias for both
                total, x = self.sums[pixel][lane], inputs[pixel]
                if self.coding is Coding.HALFWORDS:
                    block(f"smlald {total}, {SUMS[pixel][2 * lane + 1]}, {w}, {x}")
                elif start:
                    block(f"smlad {total}, {w}, {x}, {start[pixel][lane]}")
                else:
                    block(f"smuad {total}, {w}, {x}")

        lanes = range(self.filters.lanes)
        if self.coding is Coding.NIBBLES:
            weights = [weights[0], _UNPACKED]
            block(*f.aside(lambda: unpack_nibbles(f, weights[0], weights[1], weights[0])))
        if self.filters.is_paired:
            for w, lane in zip(weights, lanes[1::2], strict=True):
                multiply(w, lane)
                block(f"sxtb16 {w}, {w}")
            weights_of = list(zip(weights, lanes[0::2], strict=True))
        elif self.coding is Coding.BYTES:
            for w, lane in zip(weights, lanes[0::2], strict=True):
                block(f"sxtb16 {_UNPACKED}, {w}")
                block(*[f"sxtb16 {w}, {w}, ror #8"] * (lane + 1 in lanes))
                for each, its in zip((_UNPACKED, w), lanes[lane:], strict=False):
                    multiply(each, its)
            return
        else:
            weights_of = list(zip(weights, lanes, strict=False))
        for w, lane in weights_of:
            multiply(w, lane)


def _with_whole_runs(lines: list[str]) -> list[str]:
    """The ADD that brings a far operand within reach goes before its run of loads, not inside."""
    ordered: list[str] = []
    for line in lines:
        place = len(ordered)
        while line.startswith("add") and place and ordered[place - 1].startswith("ldr"):
            place -= 1
        ordered.insert(place, line)
    return ordered
