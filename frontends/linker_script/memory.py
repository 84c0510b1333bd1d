"""The MEMORY block of a GNU ld script, and the expressions that give its addresses and sizes."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import lark

_WORD = (1 << 64) - 1

_GRAMMAR = r"""
memory: (region | assignment)*
region: NAME ATTRIBUTES? ":" _ORIGIN sum ","? _LENGTH sum ","?
assignment: NAME "=" sum ";"
?sum: either | either "?" sum ":" sum -> choice
?either: both | either OR both -> binary
?both: bits | both AND bits -> binary
?bits: mask | bits BIT_OR mask -> binary
?mask: relation | mask BIT_AND relation -> binary
?relation: shift | relation RELATION shift -> binary
?shift: terms | shift SHIFT terms -> binary
?terms: product | terms SIGN product -> binary
?product: unary | product TIMES unary -> binary
?unary: atom | (SIGN | NOT) unary -> prefix
?atom: NUMBER -> number | NAME -> symbol | NAME "(" sum ("," sum)* ")" -> call | "(" sum ")"
_ORIGIN.2: /(ORIGIN|org|o)\s*=/
_LENGTH.2: /(LENGTH|len|l)\s*=/
ATTRIBUTES: /\([rwxailRWXAIL!\s]*\)/
NUMBER: /(0[xX][0-9a-fA-F]+|\d[0-9a-fA-F]*[hH]|\d+)[kKmM]?/
NAME: /[A-Za-z_.$][\w.$]*/ | /"[^"\n]*"/
OR: "||"
AND: "&&"
BIT_OR: "|" | "^"
BIT_AND: "&"
RELATION: "==" | "!=" | "<=" | ">=" | "<" | ">"
SHIFT.2: "<<" | ">>"
SIGN: "+" | "-"
TIMES: "*" | "/" | "%"
NOT: "~" | "!"
%ignore /\s+/
"""

_OPERATIONS: dict[str, Callable[..., int]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul,
    "/": operator.floordiv, "%": operator.mod,
    "&": operator.and_, "|": operator.or_, "^": operator.xor,
    "<<": lambda a, b: a << min(b, 64), ">>": operator.rshift,
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
    "&&": lambda a, b: bool(a and b), "||": lambda a, b: bool(a or b),
    "MAX": max, "MIN": min, "ABSOLUTE": int, "ALIGN": lambda a, b: -(-a // b) * b,
}  # fmt: skip


@dataclass(frozen=True)
class Region:
    name: str
    attributes: str
    origin: int
    length: int

    @property
    def kind(self) -> str | None:
        """Scripts often call flash writable, so a telling name counts before the attributes."""
        name, allowed = self.name.lower(), self.attributes.lower().split("!")[0]
        if re.search("eeprom|otp", name):
            return None
        if re.search("flash|rom", name):
            return "flash"
        if re.search("itcm", name):
            return "code"
        if re.search("ram|tcm|ccm|data", name) or "w" in allowed:
            return "RAM"
        return "flash" if allowed or re.search("text|code", name) else None

    def overlaps(self, other: "Region") -> bool:
        return (
            self.origin < other.origin + other.length and other.origin < self.origin + self.length
        )

    def admits(self, flags: str) -> bool:
        """Whether its attributes attract a section with those, such as "ax", that has no region."""
        wanted, _, unwanted = self.attributes.lower().replace("l", "i").partition("!")
        return bool(set(flags) & set(wanted)) and not set(flags) & set(unwanted)


NO_VALUE = (ValueError, ZeroDivisionError, TypeError, RecursionError)
"""What evaluating a well-formed expression can raise."""


@cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start=["memory", "sum"], parser="lalr")


class Memory:
    """Evaluates expressions as ld does: in 64 unsigned bits, and symbols only when needed."""

    def __init__(self, text: str) -> None:
        self.regions: dict[str, Region] = {}
        self._pending: set[str] = set()
        self._known: dict[str, int] = {}
        provided = re.findall(r"\bPROVIDE\w*\s*\(\s*([\w.$]+)\s*=([^;]*)\)\s*;", text)
        self._symbols = dict(
            provided + re.findall(r"(?:^|[;{}])\s*([\w.$]+)\s*=([^;=]*)(?=;)", text, re.M)
        )

    def read_regions(self, block: str) -> None:
        for item in _parser().parse(block, "memory").find_data("region"):
            name, *attributes, origin, length = item.children
            label, size = str(name).strip('"'), self._value(length)
            if size >> 63:
                raise ValueError(f"the length of {label} is negative")
            flags = "".join(map(str, attributes)).strip("() ")
            self.regions[label] = Region(label, flags, self._value(origin), size)

    def region_at(self, address: str) -> Region | None:
        """The region that holds the address, if that expression has a value before linking."""
        try:
            at = self._value(_parser().parse(address, "sum"))
        except (lark.UnexpectedInput, *NO_VALUE):
            return None
        return next((r for r in self.regions.values() if 0 <= at - r.origin < r.length), None)

    def _value(self, tree: object) -> int:
        assert isinstance(tree, lark.Tree)
        children: list[Any] = tree.children
        first, *rest = children
        match tree.data:
            case "number":
                return _number(first)
            case "symbol":
                return self._symbol(first)
            case "choice":
                return self._value(rest[0] if self._value(first) else rest[1])
            case "prefix":
                x = self._value(rest[0])
                return {"-": -x, "+": x, "~": ~x, "!": int(not x)}[first] & _WORD
            case "binary":
                return int(_OPERATIONS[rest[0]](self._value(first), self._value(rest[1]))) & _WORD
        return self._call(first, rest)

    def _call(self, function: str, arguments: list[lark.Tree[lark.Token]]) -> int:
        name = str(arguments[0].children[0]).strip('"')
        if function == "DEFINED":
            return name in self._symbols and name not in self._pending
        if function in ("ORIGIN", "LENGTH"):
            if name not in self.regions:
                raise ValueError(f"there is no region {name}")
            return int(getattr(self.regions[name], function.lower()))
        if function not in _OPERATIONS:
            raise ValueError(f"the value of {function}() is not known before linking")
        return _OPERATIONS[function](*map(self._value, arguments)) & _WORD

    def _symbol(self, name: str) -> int:
        if name not in self._known:
            if name not in self._symbols or name in self._pending:
                raise ValueError(f"it does not define the symbol {name}")
            self._pending.add(name)
            try:
                self._known[name] = self._value(_parser().parse(self._symbols[name], "sum"))
            except lark.UnexpectedInput:
                raise ValueError(f"the value of the symbol {name} makes no sense") from None
            self._pending.remove(name)
        return self._known[name]


def _number(text: str) -> int:
    digits = text.lower().rstrip("km")
    unit = {"k": 1 << 10, "m": 1 << 20}.get(text[-1].lower(), 1)
    if digits.startswith("0x") or digits.endswith("h"):
        return int(digits.removesuffix("h"), 16) * unit
    if digits.startswith("0") and not set(digits) <= set("01234567"):
        raise ValueError(f"{text} is not an octal number")
    return int(digits, 8 if digits.startswith("0") else 10) * unit
