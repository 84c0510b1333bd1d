"""Loop nests: broadcasting arithmetic, reductions, tables, copies and requantization."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from capsc.backends.api import ANY_WIDTH, Kernel, Variants
from capsc.backends.arm.dsp import nest, tiles
from capsc.backends.arm.dsp.nest import A, B, Moved
from capsc.backends.arm.thumb import Function
from capsc.backends.common.loops import Loop, binary_loops, constant_row, reduction_loops
from capsc.ir.graph import dtype_of, shape_of
from capsc.ir.ops import (
    BroadcastOp,
    QBinary,
    QCopy,
    QCurve,
    QReduce,
    QRequantize,
    QTable,
    RequantizingOp,
)
from capsc.ir.plan import Layer

_VALUES = ("r3", "r4", "r5", "r6", "r7", "r8")
_WEIGHTS = _LOW, _HIGH = "r9", "r10"
"""The weights of a and b; or the halves of a reduction's total."""
_MULTIPLIER, _OFFSET = "r11", "r12"
_VALUE_REGISTERS = {" ".join(_VALUES): "values, and then their results"}

_LOOP_CYCLES = 12
"""One round of an outer loop: 7 to count on the stack and branch, and 5 to move the pointers."""
_BINARY_CYCLES = 12
"""A result: 2.5 for loads, 4 for zero points and weights, the op, and 4.5 to requantize it."""
_DIVIDE_CYCLES = _BINARY_CYCLES + 10
"""The same, with 3 to test the divisor, and SDIV's 2 to 12 cycles."""
_REDUCE_CYCLES, _REDUCE_RESULT_CYCLES = 4.5, 15
"""A value: 1.2 to load it, its zero point, 2 to add in 64 bits, and a share of the loop.
A result: 2 to clear the total, 7 to narrow it, and 6 to requantize and store."""
_REQUANTIZE_CYCLES = 7
"""A value: 1.2 to load it, its zero point, LSL, SMMLAR, SSAT, a store, and a share of the loop."""
_TABLE_CYCLES = 3.6
"""A value: two loads, a store, and a share of their runs and of the loop."""
_CURVE_CYCLES = 29
"""A value: the loop's 25 instructions, two runs of loads and a taken branch."""
_COPY_CYCLES = 2.6
"""A value or a word: a load, a store, and a share of the run and of the loop."""


@dataclass(frozen=True)
class _Operand:
    pointer: str
    size: int
    """Bytes in one value."""
    zero_point: int = 0


def _operands(layer: Layer, op: BroadcastOp) -> list[_Operand]:
    inputs = zip((A, B), layer.inputs, op.input_zero_points, strict=False)
    operands = [_Operand(pointer, dtype_of(x).itemsize, zero) for pointer, x, zero in inputs]
    return operands if op.constant is None else [*operands, _Operand(B, 2)]


def _in_bytes(loops: Sequence[Loop], operands: Sequence[_Operand]) -> list[Loop]:
    return [(extent, a * operands[0].size, b * operands[-1].size) for extent, a, b in loops]


def _values(
    f: Function,
    operands: Sequence[_Operand],
    loop: Loop,
    count: int,
    spare: Sequence[str] = _VALUES,
) -> Iterator[list[str]]:
    """The registers that hold the next value of each operand, less its zero point."""
    batch = len(spare) // len(operands)
    for first in range(0, count, batch):
        places = range(first, min(first + batch, count))
        held = [spare[n * batch :][: len(places)] for n in range(len(operands))]
        for operand, registers in zip(operands, held, strict=True):
            stride = loop[1 if operand.pointer == A else 2]
            addresses = [(operand.pointer, place * stride) for place in places]
            f.load(zip(registers, addresses, strict=True), nest.LOADS[operand.size])
        for together in zip(*held, strict=True):
            for operand, register in zip(operands, together, strict=True):
                f.add(register, register, -operand.zero_point)
            yield list(together)


def _start(
    layer: Layer, op: RequantizingOp, action: str, held: str = "", b: str = "unused"
) -> Function:
    """A function that ends in `_finish`. `held` says what r9 and r10 are for."""
    shapes = " and ".join("x".join(map(str, shape)) for shape in layer.input_shapes)
    purpose = f"{action} of {shapes} values, with int{op.bits} results."
    registers = {
        **_VALUE_REGISTERS,
        f"{_LOW} {_HIGH}": held,
        _MULTIPLIER: "the multiplier",
        _OFFSET: "the output offset",
    }
    f = nest.function(purpose + " A call does one row." * layer.by_rows, registers, b)
    f.set(_MULTIPLIER, op.multiplier.item())
    f.set(_OFFSET, tiles.offset_of(op))
    return f


def _finish(f: Function, op: RequantizingOp, x: str, bounded: bool = False) -> None:
    """Requantize and store `x`. Unless it is `bounded`, it is saturated so that its shift fits.

    That changes no result: with a shift the multiplier is at least 2^30, so the clamp acts anyway.
    """
    if op.shift:
        f(*[f"ssat {x}, #{32 - op.shift}, {x}"] * (not bounded), f"lsl {x}, {x}, #{op.shift}")
    tiles.round_sum(f, op, x, _MULTIPLIER, _OFFSET)
    nest.store(f, x, op.bits // 8)


def _cycles(loops: Sequence[Loop], value_cycles: float) -> float:
    return math.prod(loop[0] for loop in loops[1:]) * (loops[0][0] * value_cycles + _LOOP_CYCLES)


def _combined(op: QBinary, y: str, a: str, b: str) -> list[str]:
    match op.function:
        case "add" | "mul":
            return [f"{op.function} {y}, {a}, {b}"]
        case "div":
            return [f"cmp {b}, #0", "it eq", f"moveq {b}, #1", f"sdiv {y}, {a}, {b}"]
        case "prelu":
            return [
                f"cmp {a}, #0",
                "ite lt",
                f"mullt {y}, {a}, {b}",
                f"mulge {y}, {a}, {_WEIGHTS[0]}",
            ]
    wins, other = "gt" if op.function == "max" else "lt", a if y == b else b
    return [f"cmp {other}, {y}", f"it {wins}", f"mov{wins} {y}, {other}"]


def binary(layer: Layer, op: QBinary) -> Variants:
    """An operand that stays the same along the innermost loop is loaded and weighted once."""
    f = _start(layer, op, f"Elementwise {op.function}", "the weights of a and b", "the row of b")
    operands = _operands(layer, op)
    loops = _in_bytes(binary_loops(layer, op), operands)
    moving = [n for n in (0, 1) if loops[0][1 + n]] or [0]
    weighed = [weight != 1 for weight in op.weights]
    for n in (0, 1):
        if weighed[n] or op.function == "prelu":
            f.set(_WEIGHTS[n], op.weights[n])
    weighed[0] &= op.function != "prelu"

    def ready(sides: Sequence[int], count: int, spare: Sequence[str]) -> Iterator[dict[int, str]]:
        for registers in _values(f, [operands[n] for n in sides], loops[0], count, spare):
            held = dict(zip(sides, registers, strict=True))
            f(*(f"mul {x}, {x}, {_WEIGHTS[n]}" for n, x in held.items() if weighed[n]))
            yield held

    def run() -> Moved:
        still = next(ready([1 - moving[0]], 1, _VALUES[-1:])) if len(moving) == 1 else {}

        def write(count: int) -> None:
            for held in ready(moving, count, _VALUES[:4] if still else _VALUES):
                both, y = still | held, held[moving[0]]
                f(*_combined(op, y, both[0], both[1]))
                _finish(f, op, y)

        return nest.unrolled(f, loops[0], 4 if still else 6, write)

    nest.around(f, loops[1:], run)
    cycles = _cycles(loops, _DIVIDE_CYCLES if op.function == "div" else _BINARY_CYCLES)
    return nest.kernel(layer, f, cycles, op.constant, 2 * constant_row(layer, op))


def reduce(layer: Layer, op: QReduce) -> Variants:
    action, held = f"Reduction by {op.fold}", "the low and high words of the total"
    f = _start(layer, op, action, held, "b, which multiplies a, if there is one")
    operands = _operands(layer, op)
    inner, outer = (_in_bytes(loops, operands) for loops in reduction_loops(layer, op))
    if op.fold != "sum" and len(operands) > 1:
        return []
    run, strides = inner[0], [stride for loop in (*inner[1:], *outer) for stride in loop[1:]]
    by_words = [each.size for each in operands] == [2, 2] and run[1:] == (2, 2)
    by_words &= run[0] % 2 == 0 and not any(stride % 4 for stride in strides)
    if by_words:
        operands, run = [_Operand(A, 4), _Operand(B, 4)], (run[0] // 2, 4, 4)

    def write(count: int) -> None:
        for x, *y in _values(f, operands, run, count):
            if op.fold != "sum":
                wins = "gt" if op.fold == "max" else "lt"
                f(f"cmp {x}, {_LOW}", f"it {wins}", f"mov{wins} {_LOW}, {x}")
            elif y:
                f(f"{'smlald' if by_words else 'smlal'} {_LOW}, {_HIGH}, {x}, {y[0]}")
            else:
                f(f"adds {_LOW}, {_LOW}, {x}", f"adc {_HIGH}, {_HIGH}, {x}, asr #31")

    def result() -> Moved:
        f.set(_LOW, {"sum": 0, "max": -1 << 31, "min": (1 << 31) - 1}[op.fold])
        f.set(_HIGH, 0)
        moved = nest.around(f, inner[1:], lambda: nest.unrolled(f, run, 12, write))
        if op.fold != "sum":
            f(f"asr {_HIGH}, {_LOW}, #31")
        f.comment("Narrow the total to a word, requantize and store")
        _narrow(f, op.drop)
        _finish(f, op, _LOW)
        return moved

    nest.around(f, outer, result)
    cycles = _cycles([run, *inner[1:], *outer], _REDUCE_CYCLES)
    cycles += _REDUCE_RESULT_CYCLES * math.prod(shape_of(layer.output))
    return nest.kernel(layer, f, cycles, op.constant)


def _narrow(f: Function, drop: int) -> None:
    """The total without its lowest bits, saturated to one word."""
    if drop >= 32:
        f(f"asr {_LOW}, {_HIGH}, #{drop - 32}" if drop > 32 else f"mov {_LOW}, {_HIGH}")
        return
    if drop:
        f(f"lsr {_LOW}, {_LOW}, #{drop}", f"orr {_LOW}, {_LOW}, {_HIGH}, lsl #{32 - drop}")
        f(f"asr {_HIGH}, {_HIGH}, #{drop}")
    f(f"cmp {_HIGH}, {_LOW}, asr #31", "itt ne", f"mvnne {_LOW}, #0x80000000")
    f(f"eorne {_LOW}, {_LOW}, {_HIGH}, asr #31")


def _step_values(layer: Layer) -> int:
    return math.prod(layer.input_shapes[0]) // layer.steps


def requantize(layer: Layer, op: QRequantize) -> Variants:
    f = _start(layer, op, "Requantization")
    x = _Operand(A, dtype_of(layer.inputs[0]).itemsize, op.input_zero_point)
    loop = _step_values(layer), x.size, 0

    def write(count: int) -> None:
        for (value,) in _values(f, [x], loop, count):
            _finish(f, op, value, bounded=True)

    nest.unrolled(f, loop, 6, write)
    return nest.kernel(layer, f, _REQUANTIZE_CYCLES * loop[0])


def table(layer: Layer, op: QTable) -> Variants:
    size, loop = op.bits // 8, (_step_values(layer), 1, 0)
    purpose = f"Looks up {loop[0]} int8 values in a table of 256 int{op.bits} entries."
    f = nest.function(purpose, _VALUE_REGISTERS, "the table, from the entry for -128")
    f.add(B, B, 128 * size)

    def write(count: int) -> None:
        for first in range(0, count, len(_VALUES)):
            held = _VALUES[: count - first]
            f.load([(x, (A, first + n)) for n, x in enumerate(held)], "ldrsb")
            f(*(f"{nest.LOADS[size]} {x}, [{B}, {x}{', lsl #1' * (size - 1)}]" for x in held))
            for x in held:
                nest.store(f, x, size)

    nest.unrolled(f, loop, 12, write)
    return nest.kernel(layer, f, _TABLE_CYCLES * loop[0], op.table)


def curve(layer: Layer, op: QCurve) -> Variants:
    """The magnitude is normalised as a float is: exponent and top bits pick the knot."""
    last, count, precision = len(op.table) - 1, _step_values(layer), op.precision
    size, sign, zeros, near, far, top = _VALUES
    (origin, end), mask = _WEIGHTS, "r11"
    f = nest.function(
        f"Maps {count} int16 values to int{op.bits}, by interpolating between {last + 1} knots.",
        {
            size: "the value's magnitude, normalised; then its place between the knots, in Q31",
            sign: "its sign, as 1 or -1",
            zeros: "the leading zeros that normalising removes",
            f"{near} {far}": "the knots towards and away from zero: indices, then entries",
            top: "the knots before the octave that would have no leading zeros",
            origin: "the index of the knot for 0",
            end: "the last index",
            mask: "all bits but the sign",
        },
        "the int16 table",
    )
    f.set(top, 31 - precision << precision)
    f.set(origin, op.origin)
    f.set(end, last)
    f.set(mask, (1 << 31) - 1)
    f.set("lr", count)
    again, outside, done = f.place(), f.label(), f.label()
    f.comment("Find the knots on either side")
    f(f"ldrsh {size}, [{A}], #2", f"asr {sign}, {size}, #31", f"orr {sign}, {sign}, #1")
    f(f"mul {size}, {size}, {sign}", f"orr {zeros}, {size}, #{1 << precision}")
    f(f"clz {zeros}, {zeros}", f"lsl {size}, {size}, {zeros}")
    f(f"sub {near}, {top}, {zeros}, lsl #{precision}")
    f(f"add {near}, {near}, {size}, lsr #{31 - precision}", f"mla {near}, {near}, {sign}, {origin}")
    f(f"add {far}, {near}, {sign}, asr #1", f"cmp {far}, {end}", f"bhs {outside}f")
    f(f"add {far}, {near}, {sign}")
    f(*(f"ldrsh {entry}, [{B}, {entry}, lsl #1]" for entry in (near, far)))
    f.comment("Interpolate, round and store")
    f(f"and {size}, {mask}, {size}, lsl #{precision}", f"sub {far}, {far}, {near}")
    f(f"add {far}, {far}, {far}", f"smmlar {near}, {far}, {size}, {near}")
    found = f.place()
    f.add(near, near, 1 << op.table_shift >> 1)
    f(f"ssat {near}, #{op.bits}, {near}" + f", asr #{op.table_shift}" * bool(op.table_shift))
    nest.store(f, near, op.bits // 8)
    f("subs lr, lr, #1", f"bne {again}b", f"b {done}f")
    f.place(outside)
    f.comment("Beyond the table, take the entry at its nearer end")
    f(f"usat {near}, #31, {near}", f"cmp {near}, {end}", "it gt", f"movgt {near}, {end}")
    f(f"ldrsh {near}, [{B}, {near}, lsl #1]", f"b {found}b")
    f.place(done)
    return nest.kernel(layer, f, _CURVE_CYCLES * count, op.table)


def copy(layer: Layer, op: QCopy) -> Variants:
    """A strided copy. It moves words where every contiguous run is whole words."""
    size, extents = op.bits // 8, "x".join(map(str, op.extents))
    purpose = f"Gathers {extents} int{op.bits} values, at strides of {list(op.strides)} values."
    f = nest.function(purpose, {" ".join(_VALUES): "values"}, "unused")
    loops = [(n, stride * size, 0) for n, stride in zip(op.extents, op.strides, strict=True)][::-1]
    (extent, stride, _), start = loops[0], op.start * size
    if stride < 0:
        return []
    edges = [start, extent * size, *(loop[1] for loop in loops[1:])]
    if stride == size and not any(edge % 4 for edge in edges):
        loops[0], size = (extent * size // 4, 4, 0), 4

    def write(count: int) -> None:
        for (x,) in _values(f, [_Operand(A, size)], loops[0], count):
            nest.store(f, x, size)

    f.add(A, A, start)
    nest.around(f, loops[1:], lambda: nest.unrolled(f, loops[0], 12, write))
    return nest.kernel(layer, f, _cycles(loops, _COPY_CYCLES))


KERNELS = [
    Kernel("dsp.binary", [QBinary], binary, ANY_WIDTH),
    Kernel("dsp.copy", [QCopy], copy, ANY_WIDTH),
    Kernel("dsp.curve", [QCurve], curve, [16]),
    Kernel("dsp.reduce", [QReduce], reduce, ANY_WIDTH),
    Kernel("dsp.requantize", [QRequantize], requantize, ANY_WIDTH),
    Kernel("dsp.table", [QTable], table),
]
