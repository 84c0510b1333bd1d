"""List scheduling of finished Thumb-2 code, for cores that overlap independent instructions.

Kernels are written for the Cortex-M4, which wants its loads in runs. A Cortex-M33 instead waits
when an instruction uses the load just before it, and a Cortex-M7 issues two instructions a cycle if
they need different units. So each basic block is reordered, with its registers as they are.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from capsc.backends.common.routine import Routine
from capsc.ir.targets import Target

_UNITS = {
    "load": r"ldr(s?[bh])?",
    "store": r"str[bh]?",
    "multiplier": r"mul|ml[as]|sm(ul|la)[btw][bt]|sm[ul][as]dx?|smm(ul|la)r?|[su]mull|[su]mlal\w*",
    "shifter": r"[su]xta?(b|h|b16)|pkh(bt|tb)|[su]sat|sel|q?[su]?(add|sub)(8|16)|[su]bfx|bfi",
    "alu": r"(add|sub|rsb|adc|and|bic|orr|eor|mov|mvn|ls[lr]|asr)s?|mov[wt]|cm[pn]|tst|clz",
}
"""Any other instruction, such as a branch, a division or LDM, ends a block and stays in place."""
_CLASHES = {"multiplier": "port", "store": "port", "shifter": "shifter"}
"""What an instruction holds for its cycle. A Cortex-M7 pairs no store with a multiply."""
_SETS_FLAGS = re.compile(r"cm[pn]|tst|\w{3}s|[su](add|sub)(8|16)")
_REGISTER = re.compile(r"\b(?:r\d+|lr|sp)\b")
_ADDRESS = re.compile(r"\[(\w+)(?:, #([\w.]+))?\]$")
_FLAGS = "flags"
_DUAL_ISSUE_CYCLES = 0.55
"""Cycles for an instruction in a scheduled loop: a half, and the few slots that stay empty."""


def issue_cycles(target: Target, instructions: float, load_runs: float) -> float:
    """The estimated cycles of straight-line code after `scheduled`, with flash that never waits."""
    if target.dual_issue:
        return _DUAL_ISSUE_CYCLES * instructions
    return instructions if target.overlaps_loads else instructions + load_runs


def scheduled(routine: Routine, target: Target) -> Routine:
    """The routine in the order that suits the target's pipeline.

    Within a block, a load must not read what a store has written through another base register.
    """
    if not target.overlaps_loads:
        return routine
    return replace(routine, code=_reordered(routine.code, target.dual_issue))


@dataclass(frozen=True)
class _Instruction:
    lines: tuple[str, ...]
    """With the comments before it. An IT goes together with its one conditional instruction."""
    unit: str
    reads: frozenset[str]
    writes: frozenset[str]
    result: str | None = None
    accumulator: str | None = None
    """An operand that the multiplier can take straight from its previous product."""
    base: str | None = None
    offset: str | None = None
    """Of a memory access, if it is a constant."""

    def may_alias(self, other: "_Instruction") -> bool:
        if self.base != other.base:
            return False
        if self.offset is None or other.offset is None:
            return True
        if self.offset.isdigit() and other.offset.isdigit():
            return abs(int(self.offset) - int(other.offset)) < 4
        return self.offset == other.offset or self.offset.isdigit() or other.offset.isdigit()


def _parse(lines: tuple[str, ...], is_conditional: bool) -> _Instruction | None:
    """None if the last line must stay where it is."""
    mnemonic, _, operands = lines[-1].strip().partition(" ")
    mnemonic = mnemonic[:-2] if is_conditional else mnemonic
    unit = next((unit for unit, names in _UNITS.items() if re.fullmatch(names, mnemonic)), None)
    registers = _REGISTER.findall(operands)
    if unit is None or not registers or registers[0] == "sp" or "pc" in operands.split(", "):
        return None
    is_long = re.match(r"[su]m(ull|lal)", mnemonic)
    outputs = 0 if unit == "store" or mnemonic in ("cmp", "cmn", "tst") else 2 if is_long else 1
    updates = is_long or is_conditional or mnemonic in ("movt", "bfi")
    reads, writes = set(registers[0 if updates else outputs :]), set(registers[:outputs])
    writes |= {_FLAGS} if _SETS_FLAGS.fullmatch(mnemonic) else set()
    reads |= {_FLAGS} if is_conditional or mnemonic.startswith(("adc", "sel")) else set()
    base = offset = None
    if unit in ("load", "store"):
        if "[" not in operands:  # a literal
            return None
        base, plain = registers[1], _ADDRESS.search(operands)
        offset = (plain[2] or "0") if plain else None
        writes |= set() if operands.endswith("]") else {base}
    if unit == "alu" and re.search(r", (ls[lr]|asr|ror) ", operands):
        unit = "shifter"
    result = registers[0] if outputs else None
    accumulator = registers[3] if unit == "multiplier" and len(registers) == 4 else None
    return _Instruction(
        lines, unit, frozenset(reads), frozenset(writes), result, accumulator, base, offset
    )


@lru_cache(maxsize=256)
def _reordered(code: str, dual_issue: bool) -> str:
    lines: list[str] = []
    block: list[_Instruction] = []
    pending: list[str] = []
    guarded = 0
    for line in code.split("\n"):
        pending.append(line)
        condition = re.match(r"\s*(it[te]*) ", line)
        if condition:
            guarded = len(condition[1]) - 1
        if condition or line.lstrip().startswith("/*"):
            continue
        if guarded > 1:
            guarded -= 1
            continue
        is_long_it = any(re.match(r"\s*it[te]+ ", each) for each in pending)
        instruction = None if is_long_it else _parse(tuple(pending), bool(guarded))
        if instruction:
            block.append(instruction)
        else:
            lines += [each for one in _schedule(block, dual_issue) for each in one.lines] + pending
            block = []
        pending, guarded = [], 0
    rest = [each for one in _schedule(block, dual_issue) for each in one.lines]
    return "\n".join(lines + rest + pending)


def _latency(first: _Instruction, second: _Instruction, register: str, dual_issue: bool) -> int:
    """Cycles from `first`, which writes the register, until `second` may read it."""
    is_slow = first.unit == "load" or (dual_issue and first.unit == "multiplier")
    is_forwarded = first.unit == "multiplier" and register == second.accumulator
    is_stored = second.unit == "store" and register != second.base
    return 1 + (is_slow and register == first.result and not is_forwarded) - is_stored


def _dependences(block: Sequence[_Instruction], dual_issue: bool) -> list[dict[int, int]]:
    """For each instruction, those that must follow it, and by how many cycles."""
    after: list[dict[int, int]] = [{} for _ in block]
    writer: dict[str, int] = {}
    users: dict[str, list[int]] = {}  # the last writer of a register, and the readers since
    stores: list[int] = []
    accesses: list[int] = []  # the last store, and the loads since
    for n, this in enumerate(block):
        for register in this.writes:
            for earlier in users.pop(register, []):
                after[earlier].setdefault(n, 0)
        if this.unit == "store":
            for earlier in accesses:
                after[earlier].setdefault(n, 0)
            stores, accesses = [*stores, n], [n]
        elif this.unit == "load":
            for earlier in (store for store in stores if this.may_alias(block[store])):
                after[earlier].setdefault(n, 0)
            accesses.append(n)
        for register in this.reads:
            if (earlier := writer.get(register, -1)) >= 0:
                wait = _latency(block[earlier], this, register, dual_issue)
                after[earlier][n] = max(wait, after[earlier].get(n, 0))
        for register in this.reads | this.writes:
            users.setdefault(register, []).append(n)
        writer |= dict.fromkeys(this.writes, n)
    return after


def _schedule(block: Sequence[_Instruction], dual_issue: bool) -> Iterator[_Instruction]:
    """Each cycle takes, of the instructions that can issue, those with the longest path to go."""
    after = _dependences(block, dual_issue)
    path, blockers, earliest = ([0] * len(block) for _ in range(3))
    for n in reversed(range(len(block))):
        path[n] = max((path[later] + wait for later, wait in after[n].items()), default=0)
        for later in after[n]:
            blockers[later] += 1
    ready, cycle = {n for n in range(len(block)) if not blockers[n]}, 0
    while ready:
        busy: set[str | None] = set()
        for _ in range(1 + dual_issue):
            free = [n for n in ready if _CLASHES.get(block[n].unit, "") not in busy]
            able = [n for n in free if earliest[n] <= cycle]
            if not able:
                break
            n = min(able, key=lambda n: (-path[n], n))
            yield block[n]
            ready.remove(n)
            busy.add(_CLASHES.get(block[n].unit))
            for later, wait in after[n].items():
                earliest[later] = max(earliest[later], cycle + wait)
                blockers[later] -= 1
                ready |= set() if blockers[later] else {later}
        cycle += 1
