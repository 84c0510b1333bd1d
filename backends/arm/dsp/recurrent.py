"""The product of a recurrent layer, by the method of `row_pairs`.

A group's words are two for each pair of columns, then two of multipliers.
"""

from dataclasses import replace
from functools import partial

import onnx_ir as ir

from capsc.backends.api import Variants
from capsc.backends.arm.dsp import row_pairs
from capsc.backends.arm.dsp.recurrent_cells import cells
from capsc.backends.arm.dsp.row_pairs import SUMS, WEIGHTS
from capsc.backends.arm.thumb import Function
from capsc.backends.common.recurrent import (
    PRODUCT_ARGUMENTS,
    Product,
    group_count,
    pixel_count,
    recurrent_kernel,
)
from capsc.backends.common.routine import Routine
from capsc.backends.emit.c_source import words
from capsc.ir.editing import set_op
from capsc.ir.graph import Array
from capsc.ir.ops import QLoop, QRecurrent
from capsc.ir.plan import Layer, layers_of

_GROUP_CYCLES = 32
"""Clearing, separating, scaling and storing four sums, and the loop."""
_MOST_KEPT_BYTES, _FEWEST_STEPS_TO_KEEP = 4096, 16
"""A matter of policy. Flash that waits 5 cycles for 8 bytes adds 45% to the product's time, and
copying the weights takes as long as one step."""
_MOST_KEPT_IN_LOOP = 1536
"""Policy too. A loop's scratch already holds the whole arena of its body."""


def recurrent(layer: Layer, op: QRecurrent) -> Variants:
    return recurrent_kernel(layer, op, _product_for(op), cells(op))


def keep_weights_in_ram(integer: ir.Model) -> None:
    """Each step reads every weight once, so a long layer copies some of them out of flash."""
    for layer in layers_of(integer.graph):
        if isinstance(op := layer.op, QRecurrent) and pixel_count(layer) >= _FEWEST_STEPS_TO_KEEP:
            size = _product_for(op).group_bytes(op)
            groups = min(group_count(op), _MOST_KEPT_BYTES // size)
            set_op(layer.node, replace(op, kept_bytes=groups * size))
        elif isinstance(op, QLoop) and op.iterations >= _FEWEST_STEPS_TO_KEEP:
            set_op(layer.node, replace(op, kept_bytes=_MOST_KEPT_IN_LOOP))


def _product_for(op: QRecurrent) -> Product:
    pairs = -(-op.units // 2)
    return Product(
        _pack,
        lambda ctx: _product(op.units, pairs).define(ctx, "product"),
        _GROUP_CYCLES + row_pairs.PAIR_CYCLES * pairs,
    )


def _pack(weights: Array, multipliers: Array) -> Array:
    return words(row_pairs.paired(weights), multipliers)


def _product(units: int, pairs: int) -> Routine:
    f = Function(
        "recurrent_product_fn",
        f"Multiplies groups of 4 rows of weights by a hidden state of {units} values.",
        PRODUCT_ARGUMENTS,
        row_pairs.REGISTER_MAP,
    )
    row_pairs.write_groups(f, pairs, partial(_finish, f))
    return f.routine()


def _finish(f: Function, multipliers: int) -> None:
    f.comment("Separate the rows, scale their sums and store them")
    f.load([("r4", (WEIGHTS, multipliers)), ("r5", (WEIGHTS, multipliers + 4))])
    f(f"ldr r0, {f.slot('sums')}", f"ldr r3, {f.slot('groups left')}")
    f.add(WEIGHTS, WEIGHTS, multipliers + 8)
    for factors, (first, low, high) in zip(("r4", "r5"), SUMS, strict=True):
        row_pairs.separate(f, first, low, high)
        f(f"smulwb {first}, {first}, {factors}", f"smulwt {low}, {low}, {factors}")
    f("stm r0!, {r8, r9, r10, r11}")
