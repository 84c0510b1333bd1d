"""A planned integer graph to C. This file is the one place that lists the backends."""

from collections.abc import Callable, Collection, Sequence

from capsc.backends.api import Backend, Variants
from capsc.backends.arm.cmsis_nn import CmsisNn
from capsc.backends.arm.dsp import Dsp
from capsc.backends.arm.helium import Helium
from capsc.backends.arm.v6m import V6m
from capsc.backends.arm.v7m import V7m
from capsc.backends.portable import Portable
from capsc.backends.riscv.pulp import Pulp, PulpNn
from capsc.backends.riscv.rv32 import Rv32
from capsc.ir.errors import UsageError
from capsc.ir.plan import Layer
from capsc.ir.targets import TARGETS, Family, Kernels, Target

__all__ = ["Backend", "backend_for"]

_NATIVE: dict[Family, type[Backend]] = {
    "portable": Portable,
    "v6m": V6m,
    "v7m": V7m,
    "dsp": Dsp,
    "helium": Helium,
    "rv32": Rv32,
    "pulp": Pulp,
}
_SINGLE_CORE = [family for family in _NATIVE if family != "pulp"]
_BACKENDS: dict[Kernels, tuple[Collection[Family], Callable[[Target], Backend]]] = {
    "native": (_NATIVE, lambda target: _NATIVE[target.family](target)),
    "portable": (_SINGLE_CORE, Portable),
    "cmsis-nn": (_SINGLE_CORE, lambda target: CmsisNn(backend_for(target))),
    "pulp-nn": (["pulp"], PulpNn),
}
"""For each choice of kernels, the families that it serves and its backend."""


def backend_for(target: Target, kernels: Kernels = "native") -> Backend:
    families, backend = _BACKENDS[kernels]
    if target.family not in families:
        served = [name for name, each in TARGETS.items() if each.family in families]
        raise UsageError(
            f"--kernels {kernels} is not for {target.name}.",
            f"Leave it out, or choose a target from: {', '.join(served)}.",
        )
    return backend(target)


def select_kernels(
    layers: Sequence[Layer], target: Target, kernels: Kernels = "native"
) -> dict[Layer, Variants]:
    """The variants among which the planner chooses for each layer."""
    backend = backend_for(target, kernels)
    return {layer: backend.variants(layer) for layer in layers}
