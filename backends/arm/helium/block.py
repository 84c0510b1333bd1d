"""Where the parts of a block of input capsules lie, as capsc_routing_lanes.h describes them."""

from collections.abc import Mapping
from dataclasses import dataclass

from capsc.backends.arm.helium.assembly import VectorFunction
from capsc.backends.common.routing import describe, state_regions
from capsc.ir.ops import QRouting


@dataclass(frozen=True)
class Block:
    op: QRouting
    length: int
    """Input capsules: a multiple of 8."""
    start: int = 0
    """The offset of the scratch in the arena."""

    @property
    def vectors(self) -> int:
        """The vectors that one widened input capsule fills."""
        return -(-self.op.sizes.input_size // 8)

    @property
    def regions(self) -> dict[str, int]:
        """The bytes of each part of the scratch, in order."""
        _, outputs, size, _ = self.op.sizes
        return state_regions(self.op) | {
            "widened": 16 * self.vectors * self.length,
            "predictions": 2 * outputs * size * self.length,
            "logits": 4 * outputs * self.length,
            "couplings": 2 * outputs * self.length,
        }

    def offset(self, name: str) -> int:
        return self.start + sum(list(self.regions.values())[: list(self.regions).index(name)])

    def function(
        self,
        action: str,
        registers: Mapping[str, str],
        constants: str = "unused",
        at: str = "unused",
    ) -> VectorFunction:
        """An empty `routing_step_fn`. `constants` and `at` say what those arguments are."""
        purpose = f"{action}, in blocks of {self.length} input capsules, for {describe(self.op)}."
        arguments = ("the arena", constants, "the number of input capsules in this block", at)
        return VectorFunction("routing_step_fn", purpose, arguments, registers)

    def point(self, f: VectorFunction, **regions: str) -> None:
        """Point registers at regions, in that order, given the arena in r0."""
        for register, name in regions.items():
            f.add(register, "r0", self.offset(name))
