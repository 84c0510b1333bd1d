"""Reductions with 128-bit vectors along their innermost loop, as Helium has them."""

from capsc.backends.common.nest.expressions import Expressions, Point

_OPCODES = ("abs", "add", "max", "min", "mul", "sub")
"""Each has a function for four lanes of 32 bits."""
_LONGEST_STRIDE = 1 << 20


def lanes(code: Expressions, value: int, axis: int, extent: int) -> int:
    """8 for 16-bit operands that lie in order, 4 for most other terms, or else 0."""
    operands = code.program[value].operands
    loads = [code.accesses.get(v) for v in operands if code.program[v].opcode != "number"]
    is_narrow = all(code.bounds[v].bits == 16 for v in operands)
    if (
        extent >= 8
        and is_narrow
        and all(a and a.bits == 16 and a.strides.get(axis) == 1 for a in loads)
    ):
        return 8
    return 4 if extent >= 4 and all(_has_vector(code, v, axis) for v in operands) else 0


def _has_vector(code: Expressions, value: int, axis: int) -> bool:
    step = code.program[value]
    if code.bounds[value].bits > 32:
        return False
    if value in code.accesses:
        return 0 <= code.accesses[value].strides.get(axis, 0) < _LONGEST_STRIDE
    if axis not in step.axes:
        return True
    return step.opcode in _OPCODES and all(_has_vector(code, v, axis) for v in step.operands)


def step(code: Expressions, value: int, total: str, point: Point, axis: int, count: int) -> str:
    """The statement that folds `count` terms into `total`."""
    reduction = code.program[value]
    terms = [_vector(code, operand, point, axis, count) for operand in reduction.operands]
    is_wide = code.bounds[value].bits > 32
    function = (
        "vmaxvq" if reduction.opcode == "largest" else "vmlaldavaq" if is_wide else "vmladavaq"
    )
    start = f"(int16_t){total}" if function == "vmaxvq" and count == 8 else total
    return f"{total} = {function}_s{128 // count}({start}, {', '.join(terms)});"


def _vector(code: Expressions, value: int, point: Point, axis: int, count: int) -> str:
    step, bits = code.program[value], 128 // count
    if axis not in step.axes:
        text = f"vdupq_n_s{bits}({code.at(value, point, {})})"
    elif access := code.accesses.get(value):
        load, stride = f"vldr{ {8: 'b', 16: 'h', 32: 'w'}[access.bits] }q", access.strides[axis]
        text = f"{load}_s{bits}(&{access.at(point)})"
        if stride != 1:
            offsets = code.block.named(
                "uint32x4_t", f"capsc_nest_offsets({stride * access.bits // 8})"
            )
            text = f"{load}_gather_offset_s32(&{access.at(point)}, {offsets})"
    else:
        operands = ", ".join(_vector(code, v, point, axis, count) for v in step.operands)
        text = f"v{step.opcode}q_s32({operands})"
    return code.block.named(f"int{bits}x{count}_t", text)
