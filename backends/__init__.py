"""A planned integer graph to C."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from capsc.backends import portable
from capsc.backends.api import Kernel, Variants
from capsc.backends.arm import dsp, helium
from capsc.backends.arm.cmsis_nn import kernels as cmsis_nn
from capsc.backends.emit.program import Naming, Program, generate
from capsc.backends.riscv import pulp
from capsc.backends.riscv.pulp.l2 import check_l2
from capsc.ir.errors import UsageError
from capsc.ir.plan import Layer
from capsc.ir.targets import TARGETS, Family, Kernels, Target

__all__ = [
    "Naming",
    "Program",
    "Variants",
    "check_kernels",
    "check_l2",
    "generate",
    "select_kernels",
]

_TUNED: dict[Family, Callable[[Target], list[Kernel]]] = {
    "portable": lambda target: [],
    "dsp": lambda target: dsp.kernels(target),
    "helium": lambda target: [*helium.KERNELS, *dsp.kernels(target)],
    "pulp": pulp.kernels,
}
_LIBRARIES: dict[tuple[Kernels, Family], Callable[[Target], list[Kernel]]] = {
    ("cmsis-nn", "portable"): cmsis_nn.kernels,
    ("cmsis-nn", "dsp"): cmsis_nn.kernels,
    ("cmsis-nn", "helium"): cmsis_nn.kernels,
    ("pulp-nn", "pulp"): pulp.library,
}
"""The calls into each library, for each family that it serves."""


def check_kernels(target: Target, kernels: Kernels) -> None:
    if kernels != "native" and (kernels, target.family) not in _LIBRARIES:
        served = [name for name, each in TARGETS.items() if (kernels, each.family) in _LIBRARIES]
        raise UsageError(
            f"--kernels {kernels} is not for {target.name}.",
            f"Leave it out, or choose a target from: {', '.join(served)}.",
        )


def select_kernels(
    layers: Sequence[Layer], target: Target, kernels: Kernels = "native"
) -> dict[Layer, Variants]:
    """For each layer, the kernel of the first table that has one for it."""
    library = [] if kernels == "native" else _LIBRARIES[kernels, target.family](target)
    tables = [*library, *_TUNED[target.family](target), *portable.KERNELS]
    return {layer: _select(layer, tables) for layer in layers}


def _select(layer: Layer, kernels: Sequence[Kernel]) -> Variants:
    for kernel in kernels:
        if kernel.takes(layer) and (variants := kernel.variants(layer, layer.op)):
            return [replace(v, id=f"{kernel.name}.{v.id}".rstrip(".")) for v in variants]
    raise AssertionError(f"no kernel takes layer '{layer.name}'")
