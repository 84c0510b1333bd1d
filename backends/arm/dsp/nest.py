"""Nests of strided loops, with every extent and stride a constant.

The output is written in order. Here a loop's strides count bytes.
"""

from collections.abc import Callable, Mapping, Sequence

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
"""The bytes by which a piece of code has advanced A and B."""
_CALL_CYCLES = 80
"""The C round one row: about 40 for two calls that save registers, and 40 to find three rows."""


def function(purpose: str, registers: Mapping[str, str], b: str = "the row of b") -> Function:
    """An empty `nest_fn`. `registers` are those of its body, and `b` its last argument."""
    own = {f"{OUTPUT} {A} {B}": "the arguments, advancing", "lr": "rounds left, innermost loop"}
    return Function("nest_fn", purpose, ("the output row", "the row of a", b), {**own, **registers})


def around(f: Function, loops: Sequence[Loop], body: Callable[[], Moved]) -> Moved:
    """Run `body` within `loops`, the first of which is innermost. The loops clobber r3."""
    if not loops:
        return body()
    *inner, (extent, a, b) = loops
    counter = f"loop {f.label()} left"
    f.comment("An outer loop, counted on the stack")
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
        f.comment("The innermost loop, unrolled")
        f.set("lr", rounds)
        again = f.place()
        write(most)
        f.add(A, A, most * a)
        f.add(B, B, most * b)
        f("subs lr, lr, #1", f"bne {again}b")
    if rest := extent - rounds * most:
        f.comment("Values in straight-line code")
        write(rest)
    return rounds * most * a, rounds * most * b


def store(f: Function, register: str, size: int) -> None:
    f(f"{STORES[size]} {register}, [{OUTPUT}], #{size}")


def kernel(
    layer: Layer, f: Function, cycles: float, constant: Array | None = None, constant_row: int = 0
) -> Variants:
    """`f` comes from `function`. Its b is the constant, or else the last input."""

    def emit(ctx: EmitContext) -> str:
        fields: dict[str, Field] = {
            "output": ctx.buffer(layer.output),
            "a": ctx.buffer(layer.inputs[0]),
            "b": ctx.buffer(layer.inputs[-1]) if constant is None else None,
            "constant": ctx.array("operand", constant),
            "constant_row": constant_row or None,
            "loops": f.routine().define(ctx, "loops"),
        }
        return ctx.call("nest", fields, "row")

    return [Variant(cycles=round(layer.steps * (cycles + _CALL_CYCLES)), emit=emit)]
