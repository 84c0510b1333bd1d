"""The processors that capsc generates code for."""

from dataclasses import dataclass, replace
from typing import Literal

from capsc.ir.errors import UsageError

Family = Literal["portable", "v6m", "v7m", "dsp", "helium", "rv32", "pulp"]
Kernels = Literal["native", "portable", "cmsis-nn", "pulp-nn"]
"""What a build calls where it can: capsc's tuned kernels, its plain C99 ones, or a library's."""
LIBRARIES: tuple[Kernels, ...] = ("cmsis-nn", "pulp-nn")
"""The kernels that the user supplies."""

_KIB = 1024


@dataclass(frozen=True)
class Cluster:
    """Cores that share a small, fast L1, and reach the larger L2 by DMA."""

    l1_bytes: int
    l2_bytes: int
    stacks: int = 8
    """Cores that have a stack in L1, whether they work or not."""
    cores: int = 8

    @property
    def l1_free(self) -> int:
        """Less the SDK's default stacks, 1 KiB each and 2 for the first, and 2 KiB of its data."""
        return self.l1_bytes - (self.stacks + 3) * _KIB


@dataclass(frozen=True)
class Target:
    name: str
    description: str
    family: Family
    """Which backend supplies the kernels."""
    dual_issue: bool = False
    """Whether a load can issue beside a multiply, so that kernels should interleave the two."""
    cluster: Cluster | None = None
    overlaps_loads: bool = False
    """Whether the core goes on while a load completes, until an instruction needs the value."""

    def using(self, cores: int | None) -> "Target":
        """This target with so many cores at work. None means all of them."""
        most = self.cluster.cores if self.cluster else 1
        if cores is not None and (type(cores) is not int or not 1 <= cores <= most):
            raise UsageError(
                f"{self.name} cannot run on {cores!r} cores: it has {most}.",
                f"Give --cores a number from 1 to {most}." if most > 1 else "Leave out --cores.",
            )
        if not self.cluster or cores is None:
            return self
        return replace(self, cluster=replace(self.cluster, cores=cores))


TARGETS = {
    target.name: target
    for target in (
        Target("host", "This computer", "portable"),
        Target("cortex-m0plus", "Armv6-M", "v6m"),
        Target("cortex-m3", "Armv7-M", "v7m"),
        Target("cortex-m4", "Armv7E-M", "dsp"),
        Target("cortex-m7", "Armv7E-M", "dsp", dual_issue=True, overlaps_loads=True),
        Target("cortex-m33", "Armv8-M with the DSP extension", "dsp", overlaps_loads=True),
        Target("cortex-m55", "Armv8.1-M with Helium", "helium"),
        Target("cortex-m85", "Armv8.1-M with Helium", "helium"),
        Target("rv32imc", "32-bit RISC-V", "rv32"),
        Target("gap8", "GreenWaves GAP8", "pulp", cluster=Cluster(64 * _KIB, 512 * _KIB)),
        Target("gap9", "GreenWaves GAP9", "pulp", cluster=Cluster(128 * _KIB, 1536 * _KIB, 9)),
        Target("pulp-open", "PULP-open", "pulp", cluster=Cluster(64 * _KIB, 512 * _KIB)),
    )
}


def find_target(name: str) -> Target:
    if name not in TARGETS:
        raise UsageError(f"There is no target '{name}'.", f"Choose from: {', '.join(TARGETS)}.")
    return TARGETS[name]
