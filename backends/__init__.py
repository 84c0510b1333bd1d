"""A planned integer graph to C. This file is the one place that lists the backends."""

from collections.abc import Callable, Sequence

from capsc.backends.api import Backend, Variants
from capsc.backends.arm.cmsis_nn import CmsisNn
from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.helium import Helium
from capsc.backends.portable import Portable
from capsc.backends.riscv.pulp import Pulp, PulpNn
from capsc.ir.errors import UsageError
from capsc.ir.plan import Layer
from capsc.ir.targets import TARGETS, Family, Kernels, Target

__all__ = ["Backend", "backend_for"]

_BACKENDS: dict[tuple[Kernels, Family], Callable[[Target], Backend]] = {
    ("native", "portable"): Portable,
    ("native", "dsp"): Dsp,
    ("native", "helium"): Helium,
    ("native", "pulp"): Pulp,
    ("cmsis-nn", "portable"): lambda target: CmsisNn(Portable(target)),
    ("cmsis-nn", "dsp"): lambda target: CmsisNn(Dsp(target)),
    ("cmsis-nn", "helium"): lambda target: CmsisNn(Helium(target)),
    ("pulp-nn", "pulp"): PulpNn,
}


def backend_for(target: Target, kernels: Kernels = "native") -> Backend:
    if (kernels, target.family) not in _BACKENDS:
        served = [name for name, each in TARGETS.items() if (kernels, each.family) in _BACKENDS]
        raise UsageError(
            f"--kernels {kernels} is not for {target.name}.",
            f"Leave it out, or choose a target from: {', '.join(served)}.",
        )
    return _BACKENDS[kernels, target.family](target)


def select_kernels(
    layers: Sequence[Layer], target: Target, kernels: Kernels = "native"
) -> dict[Layer, Variants]:
    """The variants among which the planner chooses for each layer."""
    backend = backend_for(target, kernels)
    return {layer: backend.variants(layer) for layer in layers}
