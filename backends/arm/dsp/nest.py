"""Nests of strided loops, with every extent and stride a constant.

The output is written in order. Here a loop's strides count bytes.
"""

from collections.abc import Callable, Sequence

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.thumb import Function
from capsc.backends.common.loops import Loop
from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array
from capsc.ir.plan import Layer

OUTPUT, A, B = "r0", "r1", "r2"
LOADS, STORES = {1: "ldrsb", 2: "ldrsh", 4: "ldr"}, {1: "strb", 2: "strh", 4: "str"}

Moved = tuple[int, int]
"""How far a piece of code has taken A and B."""


def around(f: Function, loops: Sequence[Loop], body: Callable[[], Moved]) -> Moved:
    """Run `body` within `loops`, the first of which is innermost. It may not keep r3."""
    if not loops:
        return body()
    *inner, (extent, a, b) = loops
    counter = f"loop {f.label()}"
    f.set("r3", extent)
    f(f"str r3, {f.slot(counter)}")
    again = f.place()
    moved = around(f, inner, body)
    f.add(A, A, a - moved[0])
    f.add(B, B, b - moved[1])
    f.count_down(counter, "r3", again)
    return extent * a, extent * b


def unrolled(f: Function, loop: Loop, most: int, write: Callable[[int], None]) -> Moved:
    """The innermost loop. `write` does so many values, and leaves A and B where they were."""
    extent, a, b = loop
    rounds = extent // most if extent >= 2 * most else 0
    if rounds:
        f.set("lr", rounds)
        again = f.place()
        write(most)
        f.add(A, A, most * a)
        f.add(B, B, most * b)
        f("subs lr, lr, #1", f"bne {again}b")
    if rest := extent - rounds * most:
        write(rest)
    return rounds * most * a, rounds * most * b


def store(f: Function, register: str, size: int) -> None:
    f(f"{STORES[size]} {register}, [{OUTPUT}], #{size}")


def kernel(
    layer: Layer, f: Function, cycles: float, constant: Array | None = None, constant_row: int = 0
) -> Variants:
    """`f` is a `capsc_nest_fn`. Its b is the constant, or else the last input."""

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "output": ctx.buffer(layer.output),
            "a": ctx.buffer(layer.inputs[0]),
            "b": ctx.buffer(layer.inputs[-1]) if constant is None else None,
            "constant": ctx.array("operand", constant),
            "constant_row": constant_row or None,
            "loops": ctx.routine("loops", "capsc_nest_fn", f.text()),
        }
        return ctx.call("nest", fields, "row")

    return [Variant(cycles=round(layer.steps * (cycles + 80)), emit=emit)]
