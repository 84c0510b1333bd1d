"""The end of a tile of the direct convolution: from its sums to stored results.

An odd lane of PAIRS ends as 256 times its sum. It is multiplied as it is, with no rounding, and the
shift that a saturating instruction has for free then drops the 8 bits. The offset carries the half
that rounds them, so the result is the same.
"""

from capsc.backends.arm.dsp.conv_filters import Coding
from capsc.backends.arm.dsp.conv_steps import OPERANDS, SUMS, Steps
from capsc.backends.arm.dsp.tiles import W, clamp, is_one_saturation, offset_of, store
from capsc.backends.arm.thumb import Function

_OUTPUT, LAST_WINDOW, _OFFSET = OPERANDS[1:]
"""A tile of two pixels leaves the slot "last window" in its register."""
_PAIR_BITS = 8
_TILE_CYCLES = {2: 13, 1: 5}
"""By its pixels: two runs, the output address and the offset; for two, also the next tile's
addresses and the branch to it."""
_LANE_CYCLES = 2
"""Loading a bias and a multiplier."""


def adds_bias(steps: Steps) -> bool:
    """Whether the biases come last, since low bits of the sums are dropped first."""
    return steps.coding is Coding.HALFWORDS or steps.filters.im2col.op.drop > 0


def cycles(steps: Steps) -> float:
    """A result takes a multiply, a clamp and a store, and at times a shift, a bias or a SUB."""
    filters, op = steps.filters, steps.filters.im2col.op
    shifts = bool(op.shift) * (0.5 if filters.ends_paired else 1)
    result: float = 3 if is_one_saturation(op) else 6
    result += shifts + 2 * adds_bias(steps) + filters.ends_paired / 2
    return _TILE_CYCLES[steps.pixels] + filters.lanes * (_LANE_CYCLES + steps.pixels * result)


def write(f: Function, steps: Steps, is_flushed: bool) -> None:
    """If the sums were flushed, their low bits are dropped already."""
    filters, im2col = steps.filters, steps.filters.im2col
    if adds_bias(steps):
        _add_biases(f, steps, 0 if is_flushed else im2col.op.drop)
    f.comment("Requantize and store")
    lanes = range(min(filters.lanes, im2col.outputs))
    order = [*lanes[0::2], *lanes[1::2]]
    addresses = [(W, 4 * (filters.lanes + lane)) for lane in order]
    pointers = [f"ldr {_OUTPUT}, {f.slot('output')}"]
    pointers += [f"ldr {LAST_WINDOW}, {f.slot('last window')}"] if steps.pixels == 2 else []
    multipliers = f.stream(addresses, OPERANDS[:3])
    held_offset = None
    for number, lane in enumerate(order):
        multiplier = next(multipliers)
        if number == 3:  # alone in its run, with two registers free
            f(*pointers)
        if number == 0 and filters.ends_paired:
            pairs = ((sums[odd - 1], sums[odd]) for sums in steps.sums for odd in lanes[1::2])
            f(*(f"sub {high}, {high}, {low}" for low, high in pairs))
        left = im2col.op.shift - _PAIR_BITS * (filters.ends_paired and lane % 2)
        right = max(-left, 0)
        offset = (offset_of(im2col.op) << right) + (1 << right >> 1)
        if offset and offset != held_offset:
            _set_offset(f, offset, held_offset)
            held_offset = offset
        for total in (sums[lane] for sums in steps.sums):
            f(*[f"lsl {total}, {total}, #{left}"] * (left > 0))
            mnemonic = ("smmla" if offset else "smmul") + "r" * (not right)
            f(f"{mnemonic} {total}, {total}, {multiplier}" + f", {_OFFSET}" * bool(offset))
            clamp(f, im2col.op, total, right)
    f(*pointers * (len(order) < 4))
    moved = store(f, im2col, _OUTPUT, [{n: sums[n] for n in lanes} for sums in steps.sums])
    if steps.pixels == 2:
        advance(f, _OUTPUT, 2 * im2col.output_step - moved)
        f(f"str {_OUTPUT}, {f.slot('output')}")


def advance(f: Function, pointer: str, size: int) -> None:
    """Add to a low register, in two bytes of code if possible. That may change the flags."""
    if 0 < abs(size) < 256:
        f(f"{'adds' if size > 0 else 'subs'} {pointer}, {pointer}, #{abs(size)}")
    else:
        f.add(pointer, pointer, size)


def _add_biases(f: Function, steps: Steps, drop: int) -> None:
    f.comment("Drop the low bits, and add the biases")
    is_long = steps.coding is Coding.HALFWORDS
    biases = f.stream([(W, 4 * lane) for lane in range(steps.filters.lanes)], OPERANDS)
    for lane, bias in enumerate(biases):
        for pixel, sums in enumerate(steps.sums):
            low, shift = sums[lane], "lsr" if is_long else "asr"
            f(f"add {low}, {bias}, {low}" + f", {shift} #{drop}" * (drop > 0))
            if is_long and drop:
                f(f"add {low}, {low}, {SUMS[pixel][2 * lane + 1]}, lsl #{32 - drop}")


def _set_offset(f: Function, offset: int, held: int | None) -> None:
    """Set it afresh, or from what its register holds, whichever is shorter."""
    ways = [f.aside(lambda: f.set(_OFFSET, offset))]
    if held is not None:
        ways.append(f.aside(lambda: f.add(_OFFSET, _OFFSET, offset - held)))
    f(*min(ways, key=len))
