"""The size of Thumb-2 code, for fitting a loop into a code cache without assembling it."""

import re
from collections.abc import Iterable

_LOW = r"r[0-7]"
_ACCESS = re.compile(rf"(?:ldr|str)([bh]?) {_LOW}, \[({_LOW}|sp)(?:, #([\w.]+))?\]")
_NARROW = re.compile(
    "|".join(
        (
            r"mov \w+, [a-z]\w+",
            r"cmp \w+, [a-z]\w+",
            r"add (\w+), \1, [a-z]\w+",
            r"it[te]* \w+",
            rf"(?:movs|cmp) {_LOW}, #(?:1?\d?\d|2[0-4]\d|25[0-5])",
            rf"(?:adds|subs) ({_LOW}), \2, #(?:1?\d?\d|2[0-4]\d|25[0-5])",
            rf"(?:adds|subs) {_LOW}, {_LOW}, (?:{_LOW}|#[0-7])",
            rf"(?:lsls|lsrs|asrs) {_LOW}, {_LOW}, #\d+",
            rf"(?:ldm|stm) {_LOW}!, \{{{_LOW}(?:(?:, |-){_LOW})*\}}",
            rf"cbn?z {_LOW}, \w+",
        )
    )
)
_ACCESS_BYTES = {"": 4, "h": 2, "b": 1}


def code_bytes(lines: Iterable[str]) -> int:
    """The bytes of those lines, or a few more: branches and rare forms count as wide."""
    instructions = (line.strip() for line in lines)
    return sum(
        2 if _is_narrow(each) else 4
        for each in instructions
        if not each.endswith(":") and not each.startswith(("/*", "."))
    )


def _is_narrow(instruction: str) -> bool:
    access = _ACCESS.fullmatch(instruction)
    if not access:
        return bool(_NARROW.fullmatch(instruction))
    size, base, offset = _ACCESS_BYTES[access[1]], access[2], access[3] or "0"
    if base == "sp":  # a named slot is well within reach
        return size == 4 and (not offset.isdigit() or int(offset) < 1024)
    return offset.isdigit() and int(offset) % size == 0 and int(offset) < 32 * size
