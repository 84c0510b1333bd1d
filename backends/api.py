"""What a backend offers the compiler: kernels, and for each layer their variants."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from capsc.backends.emit.context import EmitContext
from capsc.ir.builder import qparams
from capsc.ir.ops import IntegerOp
from capsc.ir.plan import Layer, VariantCost

INT8, ANY_WIDTH = (8,), (8, 16)


@dataclass(frozen=True, kw_only=True)
class Variant(VariantCost):
    """One way to run one layer. The memory planner chooses among a layer's variants."""

    emit: Callable[[EmitContext], str]
    """Returns the C that runs one step: row `y`, if the layer works by rows."""
    library_call: str | None = None
    """The function of the user's library that does the work."""


Variants = list[Variant]


@dataclass(frozen=True)
class Kernel:
    """An entry in a backend's list of kernels."""

    name: str
    """Such as "dsp.conv". It starts the id of each of its variants."""
    ops: Collection[type[IntegerOp]]
    variants: Callable[[Layer, Any], Variants]
    """Takes a layer and its op. With no variants, the layer goes to the next kernel in the list."""
    input_bits: Collection[int] = INT8
    """The widths of input that its variants take."""

    def takes(self, layer: Layer) -> bool:
        widths = (qparams(value).bits for value in layer.inputs)
        return type(layer.op) in self.ops and all(bits in self.input_bits for bits in widths)
