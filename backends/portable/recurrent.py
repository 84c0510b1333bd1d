"""Recurrent layers."""

from capsc.backends.api import ANY_WIDTH, Kernel, Variants
from capsc.backends.common.recurrent import GROUP, Product, portable_cells, recurrent_kernel
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.ops import QRecurrent
from capsc.ir.plan import Layer

_MAC_CYCLES = 4
"""A load of the weight, a multiply-add, and a share of the state's load and of the loop."""
_ROW_CYCLES = 12
"""Loading a multiplier, two multiplies, their shifts and a store."""


def portable_product(op: QRecurrent) -> Product:
    def routine(ctx: EmitContext) -> str:
        ctx.use("recurrent_product")
        return "capsc_recurrent_product"

    cycles = GROUP * (_MAC_CYCLES * op.units + _ROW_CYCLES)
    return Product(lambda weights, multipliers: words(weights.T, multipliers), routine, cycles)


def recurrent(layer: Layer, op: QRecurrent) -> Variants:
    return recurrent_kernel(layer, op, portable_product(op), portable_cells(op))


KERNELS = [Kernel("portable.recurrent", [QRecurrent], recurrent, ANY_WIDTH)]
