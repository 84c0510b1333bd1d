"""The three transforms of a Toom-Cook filter: of the inputs, of the weights and of the sums."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache

from capsc.backends.arm.dsp import tiles
from capsc.backends.arm.dsp.conv_filters import LOW_NIBBLES, NIBBLE_BIAS
from capsc.backends.arm.dsp.winograd.additions import Additions, allocate
from capsc.backends.arm.dsp.winograd.algebra import Algorithm, Matrix
from capsc.backends.arm.dsp.winograd.tiling import WORD, Tiling
from capsc.backends.arm.thumb import LARGEST_OFFSET, REGISTERS, Function
from capsc.backends.common.im2col import PACK_ARGUMENTS
from capsc.backends.common.routine import Routine

_MOST_UNITS = 8
"""Loads in one round of the loop that packs a pixel."""
_NEGATIVE_REACH = 255
"""The largest offset below its base that a load or a store can have."""


class _Pointer:
    """A register that is moved whenever an access lies out of its reach."""

    def __init__(self, register: str, f: Function, lines: list[str]) -> None:
        self._register, self._f, self._lines, self._moved = register, f, lines, 0

    def at(self, offset: int) -> str:
        if not -_NEGATIVE_REACH <= offset - self._moved <= LARGEST_OFFSET:
            self.move_to(offset)
        return f"[{self._register}, #{offset - self._moved}]"

    def move_to(self, offset: int) -> None:
        register, distance, self._moved = self._register, offset - self._moved, offset
        self._lines += self._f.aside(lambda: self._f.add(register, register, distance))


@cache
def addition_count(matrix: Matrix, halfwords: bool = True) -> int:
    """The instructions that multiply a vector by `matrix`."""
    code = Additions(halfwords)
    list(code.product(matrix, [str(column) for column in range(len(matrix[0]))]))
    return len(code.lines)


def weight_matrix(algorithm: Algorithm, taps: int) -> Matrix:
    """A segment that is one tap short leaves out the last point."""
    rows = algorithm.weights if taps == len(algorithm.weights[0]) else algorithm.weights[:-1]
    return tuple(row[:taps] for row in rows)


def factor_matrix(algorithm: Algorithm) -> Matrix:
    factors = list(enumerate(algorithm.point_factors))
    return tuple(tuple(factor * (row == at) for at, factor in factors) for row, _ in factors)


def pack_unit(channels: int) -> tuple[int, int]:
    """The channels that packing takes together, and how many such units make a round."""
    unit = next(size for size in (4, 2, 1) if channels % size == 0)
    return unit, max(n for n in range(1, _MOST_UNITS + 1) if channels // unit % n == 0)


def pack_input(tiling: Tiling) -> Routine:
    channels, line = tiling.split.channels, tiling.line_bytes
    unit, units = pack_unit(channels)
    rounds, unit_bytes = channels // unit // units, line * (2 if unit == 4 else 1)
    f = Function(
        "winograd_pack_fn",
        f"Widens pixels of {channels} int8 channels to int16, into lines that are {line} bytes"
        " apart." + " Each four channels go in the order 0, 2, 1, 3." * (unit == 4),
        ("the first column to fill, in the segment's first line", *PACK_ARGUMENTS[1:]),
        {
            "r0 r1": "the column and the pixel, advancing",
            "r2": "pixels left",
            "r3": "bytes to the next pixel",
            "r4-r7 r12": "values",
            "lr": "rounds left in a long pixel",
        },
    )
    looped = channels * (rounds > 1)
    f.add("r3", "r3", -looped)
    pixel = f.place()
    if looped:
        f.set("lr", rounds)
    again, stores = f.place(), list[str]()
    column, size = _Pointer("r0", f, stores), 4 if unit == 4 else 1
    loads = [("r1", at) for at in range(0, unit * units, size)]
    for number, x in enumerate(f.stream(loads, REGISTERS[4:8], "ldr" if unit == 4 else "ldrsb")):
        if unit == 4:
            f(f"sxtb16 r12, {x}", f"sxtb16 {x}, {x}, ror #8")
            for half, value in enumerate(("r12", x)):
                stores.append(f"str {value}, {column.at((2 * number + half) * line)}")
        else:
            stores.append(f"strh {x}, {column.at(number // unit * line + number % unit * 2)}")
        f(*stores)
        stores.clear()
    column.move_to(units * unit_bytes if looped else WORD)
    f(*stores)
    if looped:
        f(f"add r1, r1, #{unit * units}", "subs lr, lr, #1", f"bne {again}b")
        f.add("r0", "r0", WORD - rounds * units * unit_bytes)
    f("add r1, r1, r3", "subs r2, r2, #1", f"bne {pixel}b")
    return f.routine()


def transform_input(tiling: Tiling) -> Routine:
    apart = tiling.point_input_bytes
    f = Function(
        "winograd_transform_fn",
        f"Transforms the packed input in place, for {tiling.describe()}.",
        ["the scratch"],
        {"r0": "a pair of lanes at the first point", "r1-r12": "values", "lr": "the end of r0"},
    )
    code = Additions(halfwords=True)
    pointer = _Pointer("r0", f, code.lines)
    values = [code.define("ldr", pointer.at(apart * point)) for point in range(tiling.points)]
    for point, value in enumerate(code.product(tiling.algorithm.inputs, values)):
        code.lines.append(f"str {value}, {pointer.at(apart * point)}")
    pointer.move_to(WORD)
    f.add("lr", "r0", apart)
    again = f.place()
    f(*_allocated(code.lines, REGISTERS[1:13]), "cmp r0, lr", f"bne {again}b")
    return f.routine()


def transform_weights(f: Function, tiling: Tiling, taps: int, filters: int) -> None:
    """One pass, from flash at r0 to the scratch at r1, which ends at lr. A round has `filters`."""
    code, matrix = Additions(halfwords=True), weight_matrix(tiling.algorithm, taps)
    pointer, loaded = _Pointer("r1", f, code.lines), list[str]()
    source, bits = _weight_words(code, tiling.op.weight_bits), tiling.op.weight_bits
    for number in range(filters):
        pairs = range(number * taps, (number + 1) * taps)
        loaded += itertools.islice(source, pairs[-1] // 2 + 1 - len(loaded))
        values = [code.define("sxtb16", loaded[at // 2] + ", ror #8" * (at % 2)) for at in pairs]
        for point, value in enumerate(code.product(matrix, values)):
            place = pointer.at(point * tiling.point_weight_bytes + WORD * number)
            code.lines.append(f"str {value}, {place}")
    pointer.move_to(WORD * filters)
    again = f.place()
    f(*_allocated(code.lines, REGISTERS[2:13]))
    f(f"adds r0, r0, #{WORD * len(loaded) * bits // 8}", "cmp r1, lr", f"bne {again}b")


def _weight_words(code: Additions, bits: int) -> Iterator[str]:
    """Each word of four int8 weights from r0 on. Its code is added when it is asked for."""
    for offset in itertools.count(0, WORD):
        word = code.define("ldr", f"[r0, #{offset}]")
        if bits == 8:
            yield word
            continue
        for is_upper in (False, True):
            nibbles = code.define("lsr", f"{word}, #4") if is_upper else word
            biased = code.define("and", f"{nibbles}, {LOW_NIBBLES}")
            yield code.define("sub", f"{biased}, #{NIBBLE_BIAS:#010x}")


def finish_sums(f: Function, tiling: Tiling) -> None:
    """Transform, round and store the sums of one filter, from the last tile to the first.

    r0 is the last tile's first sum, and r1 that tile's offset in each output row. The constants
    are in slots. As many of them stay in registers as the transform leaves room for.
    """
    names = ["bias", "multiplier", "offset"] + ["inverse"] * (tiling.algorithm.odd_inverse != 1)
    for count in range(len(names), -1, -1):
        kept = dict(zip(names[:count], REGISTERS[::-1], strict=False))
        free = REGISTERS[2 : len(REGISTERS) - count]
        if lines := allocate(_finish_tile(f, tiling, names, kept), free):
            break
    assert lines, "12 registers hold the largest transform"
    f(*(f"ldr {register}, {f.slot(name)}" for name, register in kept.items()))
    again = f.place()
    f(*lines)
    f.add("r1", "r1", -tiling.tile_pixels * tiling.output_pixel_bytes)
    f("cmp r1, #0", f"bge {again}b")


def _finish_tile(f: Function, tiling: Tiling, names: list[str], kept: dict[str, str]) -> list[str]:
    algorithm, op, code = tiling.algorithm, tiling.op, Additions(halfwords=False)
    pointer = _Pointer("r0", f, code.lines)
    places = range(0, tiling.points * tiling.point_sum_bytes, tiling.point_sum_bytes)
    sums = [code.define("ldr", pointer.at(place)) for place in places]
    pointer.move_to(-tiling.step_bytes)
    scaled = list(
        code.product(algorithm.output, list(code.product(factor_matrix(algorithm), sums)))
    )
    constant = {name: kept.get(name) or code.define("ldr", f.slot(name)) for name in names}

    def rounding(y: str) -> Iterator[str]:
        if "inverse" in constant:
            yield f"mul {y}, {y}, {constant['inverse']}"
        shift = f", asr #{algorithm.scale_bits}" * bool(algorithm.scale_bits)
        yield f"add {y}, {constant['bias']}, {y}{shift}"
        yield from [f"lsl {y}, {y}, #{op.shift}"] * bool(op.shift)
        yield from f.aside(
            lambda: tiles.round_sum(f, op, y, constant["multiplier"], constant["offset"])
        )

    code.lines += itertools.chain(*zip(*map(rounding, scaled), strict=True))
    rows = [code.define("ldr", f.slot(f"output {number}")) for number in range(tiling.outputs)]
    store = "strb" if op.bits == 8 else "strh"
    # The last first: outputs that lie below the image share the place of the last true one.
    # With r1 as their common base, the scheduler keeps the stores in this order.
    code.lines += [f"{store} {y}, [r1, {row}]" for y, row in zip(scaled, rows, strict=True)][::-1]
    return code.lines


def _allocated(lines: Sequence[str], registers: Sequence[str]) -> list[str]:
    allocated = allocate(lines, registers)
    assert allocated, "the registers hold the largest transform"
    return allocated
