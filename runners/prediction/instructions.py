"""What a Thumb instruction asks of a pipeline, and which memory it touches."""

import ctypes
import re
from collections.abc import Iterable
from functools import lru_cache

import capstone
from capstone import arm_const as cs
from unicorn import arm_const as uc

from capsc.runners.prediction.cores import Pipeline
from capsc.runners.timing import slow_cycles, thumb_decoder


class Instruction(ctypes.Structure):
    """`instruction` in pipeline.h, which explains the fields."""

    _fields_ = (
        *((name, ctypes.c_uint32) for name in ("sources", "address_sources")),
        *((name, ctypes.c_uint32) for name in ("results", "updated")),
        ("offset", ctypes.c_int32),
        *((name, ctypes.c_uint8) for name in ("size", "cycles", "latency", "units", "traits")),
        *((name, ctypes.c_uint8) for name in ("base", "index", "shift", "width", "count")),
        ("not_taken", ctypes.c_uint8),
    )


# The bits of `units` and of `traits`, as in pipeline.h.
_SHIFTER, _MULTIPLIER, _BRANCH_UNIT = 1, 2, 4
_BRANCH, _READS, _SINGLE_ISSUE, _OVERLAPS, _OVERLAPPED, _LITERAL = 1, 2, 4, 8, 16, 32

_REGISTERS = {
    **{getattr(cs, f"ARM_REG_R{n}"): getattr(uc, f"UC_ARM_REG_R{n}") for n in range(15)},
    cs.ARM_REG_CPSR: uc.UC_ARM_REG_CPSR,
}
"""From Capstone's number to Unicorn's. A register's place here is its bit in a set of them."""
_BITS = {register: 1 << place for place, register in enumerate(_REGISTERS)}

_LIST = re.compile(r"v?(ldm|stm|push|pop)|(ldr|str)d")
_LOAD, _STORE = re.compile(r"v?(ld|pop)|tb[bh]"), re.compile(r"v?(st|push)")
_MULTIPLY = re.compile(r"mul|ml[as]|sm[lum]|um[lua]")
_LONG_MULTIPLY = re.compile(r"[su]m(ull|lal|aal|lsld)")
_THROUGH_SHIFTER = re.compile(
    r"[su]xt|[su]?bf|rev|rbit|pkh|sel|[su]sat|usad|u?q|[su]h?(add|sub|asx|sax)"
)
"""Extension, bit fields, saturation and the arithmetic on halfwords and bytes."""
_NARROW = re.compile(r"(?:ldr|str|tb)s?([bh])")


@lru_cache(maxsize=1 << 16)
def describe(code: bytes, pipeline: Pipeline) -> Instruction:
    """`code` is one whole instruction. What it does here is the same at any address."""
    record = Instruction(size=len(code), cycles=1, latency=1)
    instruction = next(thumb_decoder().disasm(code, 0), None)
    if instruction is None:  # the emulator will refuse it, and say where
        return record
    name = instruction.insn_name()
    read, written = instruction.regs_access()
    record.sources, record.results = _set_of(read), _set_of(written)
    if _LIST.match(name):
        _list_transfer(record, instruction, pipeline)
    elif _LOAD.match(name) or _STORE.match(name):
        _single_transfer(record, instruction, pipeline)
    elif _MULTIPLY.match(name):
        _multiply(record, instruction, pipeline)
    elif _THROUGH_SHIFTER.match(name) or any(each.shift.type for each in instruction.operands):
        record.units = _SHIFTER
    else:
        record.cycles = record.latency = pipeline.call if name == "bl" else slow_cycles(name)
    if instruction.group(capstone.CS_GRP_JUMP) or cs.ARM_REG_PC in written:
        # A branch is predicted or resolved late, so it does not wait for its operands.
        record.traits, record.units, record.sources = record.traits | _BRANCH, _BRANCH_UNIT, 0
    if record.cycles > 1:
        record.traits |= _SINGLE_ISSUE
    return record


def _set_of(registers: Iterable[int]) -> int:
    return sum({_BITS.get(register, 0) for register in registers})


def _registers(instruction: capstone.CsInsn) -> list[int]:
    return [each.reg for each in instruction.operands if each.type == cs.ARM_OP_REG]


def _words(instruction: capstone.CsInsn, registers: list[int]) -> int:
    return sum(2 if instruction.reg_name(each).startswith("d") else 1 for each in registers)


def _address(record: Instruction, instruction: capstone.CsInsn) -> None:
    """From the operand in square brackets."""
    operand = next(each for each in instruction.operands if each.type == cs.ARM_OP_MEM)
    base, index = operand.mem.base, operand.mem.index
    record.base, record.index = _REGISTERS.get(base, 0), _REGISTERS.get(index, 0)
    record.shift, record.offset = operand.shift.value, operand.mem.disp
    record.address_sources = _set_of((base, index))
    record.traits |= _LITERAL if base == cs.ARM_REG_PC else 0


def _list_transfer(record: Instruction, instruction: capstone.CsInsn, pipeline: Pipeline) -> None:
    """LDM, STM, PUSH, POP, LDRD and STRD. Only a load can reach flash, and all are aligned."""
    name, moved = instruction.insn_name(), _registers(instruction)
    if name == "ldrd":
        _address(record, instruction)
    elif "ldm" in name or "stm" in name:
        record.base = _REGISTERS[moved.pop(0)]
    words = _words(instruction, moved)
    if "ld" in name:
        record.traits |= _READS
        record.width, record.count = 4, words
        record.offset -= 4 * words * name.endswith("db")
    beats = -(-words // 2) if pipeline.dual_issue else words
    record.cycles, record.latency = beats + pipeline.load - 1, beats + 1
    record.traits |= _SINGLE_ISSUE


def _single_transfer(record: Instruction, instruction: capstone.CsInsn, pipeline: Pipeline) -> None:
    name, moved = instruction.insn_name(), _registers(instruction)
    _address(record, instruction)
    narrow = _NARROW.match(name)
    record.width = {"b": 1, "h": 2}[narrow[1]] if narrow else 4
    record.count = max(_words(instruction, moved), 1)
    if _STORE.match(name):
        # The value is needed a stage after the address. On the M7, the multiplier's port reads it.
        record.sources, record.units = record.address_sources, _MULTIPLIER
        record.updated, record.results = record.results, 0
        record.cycles = pipeline.indexed_store if record.index else pipeline.store
        return
    record.updated, record.results = record.results & ~_set_of(moved), _set_of(moved)
    record.cycles, record.latency = pipeline.load if moved else slow_cycles(name), 2
    record.traits |= _READS
    if pipeline.overlaps_loads and moved:
        record.traits |= _OVERLAPS | (0 if instruction.writeback else _OVERLAPPED)


def _multiply(record: Instruction, instruction: capstone.CsInsn, pipeline: Pipeline) -> None:
    name, operands = instruction.insn_name(), _registers(instruction)
    is_long = bool(_LONG_MULTIPLY.match(name))
    if is_long:
        record.cycles = pipeline.long_multiply
    elif name in ("mla", "mls"):
        record.cycles = pipeline.multiply_accumulate
    record.units, record.latency = _MULTIPLIER, pipeline.multiply_latency
    if pipeline.dual_issue:  # only the factors must be ready: the addend joins a stage later
        destinations = 2 if is_long else 1
        record.sources = _set_of(operands[destinations : destinations + 2])
