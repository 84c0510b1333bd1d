"""Dense layers in the body of a loop, which have one pixel and int16 results.

They multiply as `row_pairs` describes, and are called with no driver. Their first groups of four
rows may lie in RAM. An int16 input is read from memory, and a group's words are its weights, its
biases unless all the layer's are zero, and its multipliers. An int8 input of up to six values stays
in registers, and the joint sums fit 32 bits. A group then starts with the sums' initial values.
"""

from collections.abc import Callable

import numpy as np

from capsc.backends.api import Variant, Variants
from capsc.backends.arm.dsp import row_pairs
from capsc.backends.arm.dsp.row_pairs import SUMS, VECTOR, WEIGHTS, WORDS
from capsc.backends.arm.dsp.tiles import offset_of, round_sum
from capsc.backends.arm.thumb import Function
from capsc.backends.emit.c_source import words
from capsc.backends.emit.context import EmitContext
from capsc.ir.graph import Array, dtype_of
from capsc.ir.ops import QConv
from capsc.ir.plan import Layer

_ROWS = 4
_RESULTS, _FACTORS = ("r8", "r9", "r10", "r11"), ("r4", "r5", "r6", "r7")
_HELD = ("r12", "lr", VECTOR)
"""Two input values each. The pointer is overwritten last."""
_ARGUMENTS = ("the output", "the input", "the packed groups of 4 rows", "how many, at least 1")
_GROUP_CYCLES, _CALL_CYCLES = 36, 35
"""Starting, separating, requantizing and storing four sums; saving and restoring the registers."""


def dense(layer: Layer, op: QConv) -> Variants:
    inputs, rows = op.weights.shape[3], op.weights.reshape(len(op.weights), -1)
    is_dense = op.is_pointwise and np.prod(layer.input_shapes[0]) == inputs
    is_plain = op.weight_bits == 8 and op.bits == 16 and not op.drop and not offset_of(op)
    if not is_dense or not is_plain or len(rows) % _ROWS or rows.min() == -128:
        return []
    bits = 8 * dtype_of(layer.inputs[0]).itemsize
    reach = np.abs(op.bias.astype(np.int64)) + (np.abs(rows.astype(np.int64)).sum(1) << bits - 1)
    parts = [row_pairs.paired(rows[n : n + _ROWS]) for n in range(0, len(rows), _ROWS)]
    biases, multipliers = (x.reshape(-1, _ROWS).copy() for x in (op.bias, op.multiplier))
    if bits == 16 and inputs % 2 == 0 and reach.max() < 2**31:
        ends = (biases, multipliers) if biases.any() else (multipliers,)
        return _variants(layer, op, (parts, *ends), _from_memory)
    if bits == 8 and inputs <= 2 * len(_HELD) and reach.max() < 2**23:
        biases[:, 1::2] = 256 * biases[:, 1::2].astype(np.int64) + biases[:, 0::2]
        return _variants(layer, op, (biases, parts, multipliers), _from_registers)
    return []


def _variants(
    layer: Layer,
    op: QConv,
    columns: tuple[Array | list[Array], ...],
    write: Callable[[QConv], Function],
) -> Variants:
    """`columns` are the parts of a group, each for every group."""
    groups = np.stack([words(*parts) for parts in zip(*columns, strict=True)])
    size = groups[0].nbytes

    def emit(ctx: EmitContext) -> str:
        ctx.use("loop")
        multiply, kept = write(op).routine().define(ctx, "multiply"), ctx.kept_bytes // size
        weights, x, y = ctx.array("weights", groups.ravel()), layer.inputs[0], layer.output
        runs = [(0, kept, ctx.keep(str(weights)))] if kept else []
        runs += [(kept, len(groups) - kept, f"{weights} + {groups[:kept].size}")]
        return " ".join(
            f"{multiply}(arena + {ctx.offset(y) + 2 * _ROWS * first}, arena + {ctx.offset(x)}, "
            f"{source}, {count});"
            for first, count, source in runs
            if count
        )

    group_cycles = _GROUP_CYCLES + row_pairs.PAIR_CYCLES * -(-op.weights.shape[3] // 2)
    cycles = round(_CALL_CYCLES + len(groups) * group_cycles)
    return [Variant(cycles=cycles, emit=emit, keepable=range(0, groups.nbytes + 1, size))]


def _function(op: QConv, bits: int, registers: dict[str, str]) -> Function:
    purpose = f"A dense layer on {op.weights.shape[3]} int{bits} values, with int16 results."
    return Function("loop_dense_fn", purpose, _ARGUMENTS, registers)


def _from_memory(op: QConv) -> Function:
    f, has_bias = _function(op, 16, row_pairs.REGISTER_MAP), bool(op.bias.any())

    def finish(offset: int) -> None:
        f.comment("Separate the rows")
        for sums in SUMS:
            row_pairs.separate(f, *sums)
        if has_bias:
            f.load((bias, (WEIGHTS, offset + 4 * n)) for n, bias in enumerate(_FACTORS))
            f(*(f"add {y}, {y}, {bias}" for y, bias in zip(_RESULTS, _FACTORS, strict=True)))
            offset += 4 * _ROWS
        f.load((factor, (WEIGHTS, offset + 4 * n)) for n, factor in enumerate(_FACTORS))
        f(f"ldr r0, {f.slot('sums')}", f"ldr r3, {f.slot('groups left')}")
        f.add(WEIGHTS, WEIGHTS, offset + 4 * _ROWS)
        _store(f, op, _RESULTS)

    row_pairs.write_groups(f, op.weights.shape[3] // 2, finish)
    return f


def _from_registers(op: QConv) -> Function:
    registers = {
        "r0 r2 r3": "the arguments, advancing",
        " ".join(_HELD): "two input values each",
        "r4-r7": "two weights of two rows each; then the multipliers",
        "r8 r10": "the sums of rows 0 and 2",
        "r9 r11": "those, plus 256 times the sums of rows 1 and 3",
    }
    f, inputs = _function(op, 8, registers), op.weights.shape[3]
    held, values = _HELD[: -(-inputs // 2)], [f"r{4 + n}" for n in range(inputs)]
    f.comment("Widen the input. An odd last value is doubled, and meets a weight of zero")
    f.load(((value, (VECTOR, n)) for n, value in enumerate(values)), "ldrsb")
    for pair, low, high in zip(held, values[::2], [*values[1::2], values[-1]], strict=False):
        f(f"pkhbt {pair}, {low}, {high}, lsl #16")
    group = f.place()
    f(f"ldm {WEIGHTS}!, {{{', '.join(_RESULTS)}}}")
    for start in range(0, len(held), len(WORDS)):
        block = list(zip(held[start:], WORDS, strict=False))
        f(f"ldm {WEIGHTS}!, {{{', '.join(word for _, both in block for word in both)}}}")
        for pair, both in block:
            for word, (first, joint, _) in zip(both, SUMS, strict=True):
                f(f"smlad {joint}, {word}, {pair}, {joint}", f"sxtb16 {word}, {word}")
                f(f"smlad {first}, {word}, {pair}, {first}")
    f.comment("Separate the rows")
    folded = op.shift if op.shift < 8 else 0
    for first, joint, _ in SUMS:
        f(f"sub {joint}, {joint}, {first}", f"asr {joint}, {joint}, #{8 - folded}")
    f(f"ldm {WEIGHTS}!, {{{', '.join(_FACTORS)}}}")
    _store(f, op, _RESULTS[::2] if folded else _RESULTS)
    f("subs r3, r3, #1", f"bne {group}b")
    return f


def _store(f: Function, op: QConv, unshifted: tuple[str, ...]) -> None:
    f.comment("Requantize and store")
    f(*(f"lsl {y}, {y}, #{op.shift}" for y in unshifted if op.shift))
    for y, multiplier in zip(_RESULTS, _FACTORS, strict=True):
        round_sum(f, op, y, multiplier, None)
    f(*(f"strh {y}, [r0], #2" for y in _RESULTS))
