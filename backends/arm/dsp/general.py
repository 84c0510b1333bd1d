"""The general path: arithmetic that broadcasts, reductions, tables, copies and changes of grid."""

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
_LOOP_CYCLES = 12


@dataclass(frozen=True)
class _Operand:
    pointer: str
    size: int
    """Of one value, in bytes."""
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


def _start(op: RequantizingOp) -> Function:
    f = Function()
    f.set(_MULTIPLIER, op.multiplier.item())
    f.set(_OFFSET, tiles.offset_of(op))
    return f


def _finish(f: Function, op: RequantizingOp, x: str, bounded: bool = False) -> None:
    """With a shift the multiplier is at least 2^30, so a sum that is cut short is also clamped."""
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
    """An operand that stays the same along the innermost loop is made ready once."""
    f, operands = _start(op), _operands(layer, op)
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
    cycles = _cycles(loops, 22 if op.function == "div" else 12)
    return nest.kernel(layer, f, cycles, op.constant, 2 * constant_row(layer, op))


def reduce(layer: Layer, op: QReduce) -> Variants:
    f, operands = _start(op), _operands(layer, op)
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
        _narrow(f, op.drop)
        _finish(f, op, _LOW)
        return moved

    nest.around(f, outer, result)
    cycles = _cycles([run, *inner[1:], *outer], 4.5) + 15 * math.prod(shape_of(layer.output))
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
    f, x = _start(op), _Operand(A, dtype_of(layer.inputs[0]).itemsize, op.input_zero_point)
    loop = _step_values(layer), x.size, 0

    def write(count: int) -> None:
        for (value,) in _values(f, [x], loop, count):
            _finish(f, op, value, bounded=True)

    nest.unrolled(f, loop, 6, write)
    return nest.kernel(layer, f, 7 * loop[0])


def table(layer: Layer, op: QTable) -> Variants:
    f, size, loop = Function(), op.bits // 8, (_step_values(layer), 1, 0)
    f.add(B, B, 128 * size)

    def write(count: int) -> None:
        for first in range(0, count, len(_VALUES)):
            held = _VALUES[: count - first]
            f.load([(x, (A, first + n)) for n, x in enumerate(held)], "ldrsb")
            f(*(f"{nest.LOADS[size]} {x}, [{B}, {x}{', lsl #1' * (size - 1)}]" for x in held))
            for x in held:
                nest.store(f, x, size)

    nest.unrolled(f, loop, 12, write)
    return nest.kernel(layer, f, 3.6 * loop[0], op.table)


def curve(layer: Layer, op: QCurve) -> Variants:
    f, last, count = Function(), len(op.table) - 1, _step_values(layer)
    size, sign, e, near, far = _VALUES[:5]
    origin, end = _WEIGHTS
    f.set(origin, op.origin)
    f.set(end, last)
    f.set("lr", count)
    again = f.place()
    f(f"ldrsh {size}, [{A}], #2", f"asr {sign}, {size}, #31", f"orr {sign}, {sign}, #1")
    f(f"mul {size}, {size}, {sign}", f"clz {e}, {size}", f"rsb {e}, {e}, #{31 - op.precision}")
    f(f"usat {e}, #5, {e}", f"lsr {near}, {size}, {e}", f"lsl {far}, {near}, {e}")
    f(f"sub {size}, {size}, {far}", f"add {near}, {near}, {e}, lsl #{op.precision}")
    f(f"mla {near}, {near}, {sign}, {origin}", f"add {far}, {near}, {sign}")
    for entry in (near, far):
        f(f"usat {entry}, #31, {entry}", f"cmp {entry}, {end}", "it gt", f"movgt {entry}, {end}")
    f(*(f"ldrsh {entry}, [{B}, {entry}, lsl #1]" for entry in (near, far)))
    f(f"sub {far}, {far}, {near}", f"mul {far}, {far}, {size}", f"add {far}, {far}, {far}")
    f(f"asr {far}, {far}, {e}", f"add {far}, {far}, #1", f"add {near}, {near}, {far}, asr #1")
    f.add(near, near, 1 << op.table_shift >> 1)
    f(f"ssat {near}, #{op.bits}, {near}" + f", asr #{op.table_shift}" * bool(op.table_shift))
    nest.store(f, near, op.bits // 8)
    f("subs lr, lr, #1", f"bne {again}b")
    return nest.kernel(layer, f, 40 * count, op.table)


def copy(layer: Layer, op: QCopy) -> Variants:
    """By words, where every run is whole words."""
    f, size = Function(), op.bits // 8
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
    return nest.kernel(layer, f, _cycles(loops, 2.6))


KERNELS = [
    Kernel("dsp.binary", [QBinary], binary, ANY_WIDTH),
    Kernel("dsp.copy", [QCopy], copy, ANY_WIDTH),
    Kernel("dsp.curve", [QCurve], curve, [16]),
    Kernel("dsp.reduce", [QReduce], reduce, ANY_WIDTH),
    Kernel("dsp.requantize", [QRequantize], requantize, ANY_WIDTH),
    Kernel("dsp.table", [QTable], table),
]
