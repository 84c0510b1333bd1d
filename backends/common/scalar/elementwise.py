"""Adding two tensors, and requantizing one: both requantize a weighted sum of their inputs."""

import math

from capsc.backends.api import Variants
from capsc.backends.common.pools import pair_kernel
from capsc.backends.common.scalar.code_size import price
from capsc.backends.common.scalar.core import Core
from capsc.backends.common.scalar.source import (
    CFunction,
    Finish,
    Lines,
    function,
    repeated,
    value_type,
)
from capsc.ir.graph import dtype_of, shape_of
from capsc.ir.ops import QAdd, QRequantize
from capsc.ir.plan import Layer

_UNROLLS = (1, 2, 4)


def weighted_sum(core: Core, layer: Layer, op: QAdd | QRequantize) -> Variants:
    values = math.prod(shape_of(layer.output))
    row = values // layer.steps
    value_cycles = len(layer.inputs) * (core.load + core.multiply_add) + core.finish
    loop_cycles = len(layer.inputs) + 1 + core.branch

    def cost(unroll: int) -> tuple[float, float]:
        return price(core, values / unroll * loop_cycles, (unroll + row % unroll) * value_cycles)

    unroll = min((each for each in _UNROLLS if each <= row), key=cost)
    return pair_kernel(
        layer, value_cycles + loop_cycles / unroll, lambda: _row(layer, op, row, unroll)
    )


def _row(layer: Layer, op: QAdd | QRequantize, row: int, unroll: int) -> CFunction:
    x_type, y_type = value_type(8 * dtype_of(layer.inputs[0]).itemsize), value_type(op.bits)
    if isinstance(op, QAdd):
        terms, bias = {"x0": op.weights[0], "x1": op.weights[1]}, op.bias
    else:
        terms, bias = {"x0": 1}, -op.input_zero_point
    finish = Finish(op)

    def values(count: int) -> Lines:
        lines = []
        for n in range(count):
            products = (f"(uint32_t){x}[{n}]" + f" * {x}_weight" * (len(terms) > 1) for x in terms)
            lines.append(f"sum = bias + {' + '.join(products)};")
            lines.append(finish.store(f"y[{n}]", "sum", "multiplier"))
        return lines

    constants = {"bias": bias, "multiplier": finish.multipliers.item()}
    constants |= {f"{x}_weight": weight for x, weight in terms.items() if len(terms) > 1}
    body = [
        *(
            f"const {x_type} *{x} = (const {x_type} *){row};"
            for x, row in zip(terms, "ab", strict=False)
        ),
        f"{y_type} *y = ({y_type} *)output;",
        *(
            f"uint32_t {name} = (uint32_t){value}; CAPSC_PIN({name});"
            for name, value in constants.items()
        ),
        "uint32_t sum;",
        *["(void)b;"] * (len(terms) == 1),
        *repeated(row // unroll, values(unroll), dict.fromkeys([*terms, "y"], unroll), x_type),
        *values(row % unroll),
    ]
    verb = "Adds" if isinstance(op, QAdd) else "Requantizes"
    return function(
        "rows_pair_fn", f"{verb} rows of {row} values, with int{op.bits} results.", body
    )
