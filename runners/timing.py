"""Counting the instructions of a basic block, and modelling its cycles on a Cortex-M4.

The cycles are those of the Cortex-M4 Technical Reference Manual's instruction tables, with memory
that never waits. Where the manual gives a range, the model takes its middle.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import capstone


@dataclass(frozen=True)
class Timing:
    """A core's cycle model."""

    block_cycles: Callable[[bytes], int]
    """The cycles of straight-line code."""
    refill_cycles: int
    """What a taken branch adds."""


def thumb_size(code: bytes) -> int:
    """A Thumb instruction has 4 bytes if its first halfword starts 0b111 but not 0b11100."""
    return 4 if code[1] >> 3 > 0b11100 else 2


def count_thumb(code: bytes) -> int:
    return _count(code, thumb_size)


def count_riscv(code: bytes) -> int:
    """A RISC-V instruction is 32 bits long if it ends 0b11, and otherwise compressed."""
    return _count(code, lambda halfword: 4 if halfword[0] & 0b11 == 0b11 else 2)


def _count(code: bytes, size: Callable[[bytes], int]) -> int:
    count = at = 0
    while at < len(code):
        at += size(code[at : at + 2])
        count += 1
    return count


_REGISTER_LIST = re.compile(r"v?(ldm|stm|push|pop)")
_SINGLE_LOAD = re.compile(r"v?ldr(?!d)")
_SLOW = {  # by the start of the mnemonic; all else takes one cycle
    re.compile(r"(ldr|str)d"): 3,
    re.compile(r"[su]div"): 7,
    re.compile(r"tb[bh]"): 2,
    re.compile(r"v(n?ml|fn?m)[as]"): 3,
    re.compile(r"v(div|sqrt)"): 14,
}


@cache
def thumb_decoder() -> capstone.Cs:
    decoder = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_MCLASS)
    decoder.detail = True
    return decoder


@lru_cache(maxsize=4096)
def _m4_block_cycles(code: bytes) -> int:
    instructions = list(thumb_decoder().disasm(code, 0))
    return sum(map(_m4_cycles, instructions, [None, *instructions]))


def _m4_cycles(instruction: capstone.CsInsn, previous: capstone.CsInsn | None) -> int:
    mnemonic = instruction.mnemonic
    if _REGISTER_LIST.match(mnemonic):
        return 1 + len(instruction.op_str.partition("{")[2].split(","))
    if _SINGLE_LOAD.match(mnemonic):
        return 1 if previous and _overlaps(previous, instruction) else 2
    return slow_cycles(mnemonic)


def slow_cycles(mnemonic: str) -> int:
    """The cycles of an instruction that is neither a single load nor a list of registers."""
    return next((cycles for pattern, cycles in _SLOW.items() if pattern.match(mnemonic)), 1)


def _overlaps(previous: capstone.CsInsn, load: capstone.CsInsn) -> bool:
    """A load's address phase hides in the data phase of a load before it, unless it needs it."""
    if not _SINGLE_LOAD.match(previous.mnemonic):
        return False
    address = load.operands[1].mem
    return previous.operands[0].reg not in (address.base, address.index)


CORTEX_M4 = Timing(_m4_block_cycles, refill_cycles=2)
