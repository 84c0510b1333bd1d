"""Pieces of the generated C."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from capsc.backends.common.routine import Routine
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.ops import RequantizingOp

Lines = list[str]

_INDENT, _COMMENT_WIDTH = "    ", 96
_PARAMETERS = {
    "conv_pack_fn": "void *im2col, const int8_t *pixels, int32_t count, int32_t step,\n"
    "    const capsc_conv *layer",
    "conv_multiply_fn": "const void *weights, const void *input, void *output,\n"
    "    int32_t count, const capsc_conv *layer",
    "pointwise_fn": "const void *weights, const void *input, void *output,\n    int32_t count",
    "rows_pair_fn": "int8_t *output, const int8_t *a, const int8_t *b",
    "rows_window_fn": "int8_t *output, const int8_t *first, int32_t count,\n    const int8_t *end",
    "running_fold_fn": "void *so_far, const int8_t *row, const capsc_running *layer",
    "routing_predict_fn": "const capsc_routing_block *block",
    "routing_couple_fn": "capsc_i32 *records, int32_t count, const int16_t *table,\n"
    "    const capsc_routing *layer",
    "routing_accumulate_fn": "const capsc_i32 *records, int32_t count,\n"
    "    capsc_i64 *sums, const capsc_routing *layer",
    "squash_fn": "const void *input, void *output, int32_t count,\n"
    "    const int16_t *table, const capsc_squash *layer",
    "recurrent_product_fn": "capsc_i32 *sums, const capsc_i16 *hidden,\n"
    "    const uint32_t *weights, int32_t groups, int32_t units",
    "recurrent_cell_fn": "const capsc_recurrent *layer,\n    const capsc_recurrent_step *step",
}
"""Of each type of function in the runtime."""


@dataclass(frozen=True)
class CFunction(Routine):
    """A routine whose code is C statements."""

    def define(self, ctx: EmitContext, role: str) -> str:
        ctx.use("scalar")
        return ctx.function(role, self.header, _PARAMETERS[self.function_type], self.code)


def function(function_type: str, purpose: str, body: Lines) -> CFunction:
    comment = "/* " + "\n * ".join(textwrap.wrap(purpose, _COMMENT_WIDTH - 3)) + " */"
    unused = ["(void)layer;"] * ("*layer" in _PARAMETERS[function_type])
    return CFunction(function_type, comment, "\n".join(_indented([*unused, *body])))


def block(head: str, body: Lines, tail: str = "") -> Lines:
    return [f"{head} {{".lstrip(), *_indented(body), f"}} {tail}".rstrip()]


def pinned(variables: Iterable[str]) -> Lines:
    return textwrap.wrap(" ".join(f"CAPSC_PIN({name});" for name in variables), 80)


def declared(c_type: str, variables: Sequence[str]) -> Lines:
    """`variables` may have initializers."""
    starts = range(0, len(variables), 4)
    return [f"{c_type} {', '.join(variables[at : at + 4])};" for at in starts]


def repeated(times: int, body: Lines, steps: dict[str, int], c_type: str) -> Lines:
    """Run `body` so many times, and move each pointer on by its step after each.

    The first pointer, which is to `c_type`, ends the loop.
    """
    moves = [" ".join(f"{pointer} += {step};" for pointer, step in steps.items())]
    if times <= 1:
        return [*body, *moves] * times
    pointer, step = next(iter(steps.items()))
    loop = block("do", [*body, *moves, *pinned(steps)], f"while ({pointer} != {pointer}_end);")
    return [f"const {c_type} *const {pointer}_end = {pointer} + {times * step};", *loop]


def value_type(bits: int) -> str:
    return {8: "int8_t", 16: "capsc_i16", 32: "capsc_i32"}[bits]


@dataclass(frozen=True)
class Finish:
    """Requantizing and storing the sums of a layer."""

    op: RequantizingOp

    @property
    def is_doubled(self) -> bool:
        return int(np.abs(self.op.multiplier).max()) < 1 << 30

    @property
    def multipliers(self) -> Array:
        """As `store` takes them."""
        return np.asarray(self.op.multiplier << self.is_doubled, np.int32)

    def store(self, place: str, total: str, multiplier: str) -> str:
        op, name = self.op, "capsc_finish" + "_doubled" * self.is_doubled
        arguments = f"{total}, {multiplier}, {op.shift}, {op.zero_point}, {op.low}, {op.high}"
        return f"{place} = (int{op.bits}_t){name}({arguments});"


def _indented(lines: Lines) -> Lines:
    return [_INDENT + line for line in lines]
