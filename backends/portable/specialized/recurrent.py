"""Recurrent layers: an unrolled product, and cells whose sizes and shifts are constants."""

from collections.abc import Iterator

from capsc.backends.api import Variants
from capsc.backends.common.recurrent import GROUP, Cells, Product, cell_fields, recurrent_kernel
from capsc.backends.common.scalar.source import block, function
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.backends.portable.specialized.source import constant_descriptor, unrolled_columns
from capsc.ir.ops import QRecurrent
from capsc.ir.plan import Layer

_UNROLLED_COLUMNS = 12
"""At most, in a round of the loop, whose own work is then a fortieth."""
_MAC_CYCLES, _ROW_CYCLES = 3.4, 6
"""A load, a multiply, an add and a share of the state's load; a multiplier, a product, a store."""
_CELL_CYCLES = {"LSTM": 125, "GRU": 70, "RNN": 22}
"""For one unit: about 19 for each table and its sum, and the rest to combine them."""


def recurrent(layer: Layer, op: QRecurrent) -> Variants:
    product = Product(
        lambda weights, multipliers: words(weights.T, multipliers),
        lambda ctx: _product(ctx, op.units),
        GROUP * (_MAC_CYCLES * op.units + _ROW_CYCLES),
    )
    return recurrent_kernel(layer, op, product, specialized_cells(op))


def specialized_cells(op: QRecurrent) -> Cells:
    def routine(ctx: EmitContext, role: str) -> str:
        ctx.use("recurrent_gates")
        fixed = constant_descriptor("recurrent", cell_fields(ctx, op))
        result = "reset gate times the hidden state" if role == "reset" else "gates and new state"
        purpose = f"The {result}, for {op.units} units of {op.cell}."
        body = [*fixed, f"capsc_inline_{role}(&fixed, step);"]
        return function("recurrent_cell_fn", purpose, body).define(ctx, role)

    return Cells(routine, _CELL_CYCLES[op.cell])


def _product(ctx: EmitContext, units: int) -> str:
    rounds, columns, rest = unrolled_columns(units, _UNROLLED_COLUMNS)
    group = [
        "int32_t value, " + ", ".join(f"sum{row} = 0" for row in range(GROUP)) + ";",
        "const capsc_i16 *h = hidden;",
        "CAPSC_PIN(h);",
    ]
    if rounds:
        advance = [f"h += {columns}, w += {GROUP * columns};", "CAPSC_PIN(h);"]
        closing = f"while (h != hidden + {rounds * columns});"
        group += block("do", [*_columns(columns), *advance], closing)
    group += [
        *_columns(rest),
        f"const capsc_i16 *const multipliers = (const capsc_i16 *)(w + {GROUP * rest});",
        *(
            f"sums[{row}] = (int32_t)(capsc_product(sum{row}, multipliers[{row}] * 65536) >> 32);"
            for row in range(GROUP)
        ),
        f"sums += {GROUP}, w += {GROUP * (rest + 2)};",
    ]
    purpose = (
        f"The products of a hidden state of {units} values. A group is int8 weights as "
        f"[{units}][{GROUP} rows], then {GROUP} int16 multipliers."
    )
    body = [
        "const int8_t *w = (const int8_t *)weights;",
        "(void)units;",
        *block("do", group, "while (--groups);"),
    ]
    return function("recurrent_product_fn", purpose, body).define(ctx, "product")


def _columns(count: int) -> Iterator[str]:
    for column in range(count):
        yield f"value = h[{column}];"
        for row in range(GROUP):
            yield f"sum{row} += w[{GROUP * column + row}] * value; CAPSC_PIN(sum{row});"
