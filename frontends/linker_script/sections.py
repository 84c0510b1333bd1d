"""The SECTIONS block of a GNU ld script: which output section takes each input section."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise

_TOKEN = re.compile(r'"[^"\n]*"|[(){};]|[^\s(){};",]+')
_STATEMENTS = ("ASSERT", "ENTRY", "HIDDEN", "PROVIDE", "PROVIDE_HIDDEN")
_SECTION_TYPES = ("NOLOAD", "READONLY", "DSECT", "COPY", "INFO", "OVERLAY", "TYPE")
_DEEPEST = 64


@dataclass(frozen=True)
class Group:
    """What stands between a pair of brackets."""

    bracket: str
    items: list["str | Group"]


Items = Sequence[str | Group]


@dataclass(frozen=True)
class OutputSection:
    name: str
    address: str
    """An expression, or nothing."""
    region: str | None
    load_region: str | None
    """Where its contents are stored, if start-up code copies them from there."""
    body: Items

    def takes(self, files: Sequence[str], section: str) -> bool:
        """Whether it names that input section of an object file with any of those names."""
        return _selects(self.body, files, section)


def output_sections(text: str) -> list[OutputSection]:
    """In the script's order, in which the first to name an input section gets it."""
    top = _parse(text)
    blocks = (b for word, b in pairwise(top) if word == "SECTIONS")
    return [each for block in blocks if isinstance(block, Group) for each in _sections(block.items)]


def _parse(text: str) -> Items:
    stack = [Group("", [])]
    for token in _TOKEN.findall(text):
        if token in ("(", "{"):
            if len(stack) > _DEEPEST:
                raise ValueError("its brackets nest too deeply")
            stack[-1].items.append(group := Group(token, []))
            stack.append(group)
        elif token in (")", "}"):
            stack = stack[:-1] or stack
        else:
            stack[-1].items.append(token.strip('"'))
    return stack[0].items


def _text(items: Items) -> str:
    return " ".join(f"({_text(x.items)})" if isinstance(x, Group) else x for x in items)


_TAIL = re.compile(
    r"(?:\s*(?:AT\s*>\s*(?P<load>[\w.$-]+)|>\s*(?P<run>[\w.$-]+)|:\s*[\w.]+|=\s*\w+))*"
)
_HEAD = re.compile(r"\s*(?P<name>[^\s:(]+)(?P<address>[^:]*):")
_TYPE = re.compile(rf"\((?:(?:{'|'.join(_SECTION_TYPES)})\b.*)?\)")


def _sections(items: Items) -> Iterator[OutputSection]:
    """Each is `name address (type) : options { body } > region AT > region :segment = fill`."""
    between: list[list[str | Group]] = [[]]
    bodies = []
    for item in items:
        if isinstance(item, Group) and item.bracket == "{":
            bodies.append(item.items)
            between.append([])
        elif isinstance(item, Group) and between[-1] and between[-1][-1] in _STATEMENTS:
            between[-1][-1] = ";"
        else:
            between[-1].append(item)
    texts = list(map(_text, between))
    for body, before, after in zip(bodies, texts, texts[1:], strict=False):
        head = _HEAD.match(_TAIL.sub("", before, count=1).rpartition(";")[2])
        if head and (tail := _TAIL.match(after)):
            address = _TYPE.sub("", head["address"]).strip()
            yield OutputSection(head["name"], address, tail["run"], tail["load"], body)


def _selects(body: Items, files: Sequence[str], section: str) -> bool:
    """An input description is `file pattern (section patterns)`. LONG(...), ADDR(...) and the like
    have that form too, but their names match no file."""
    pattern, is_excluded, is_assignment = "", False, False
    for item in body:
        if isinstance(item, str):
            is_assignment = item != ";" and (is_assignment or "=" in item)
            pattern = item
        elif is_assignment:
            continue
        elif pattern == "KEEP":
            if _selects(item.items, files, section):
                return True
        elif pattern == "EXCLUDE_FILE":
            is_excluded = _any_matches(item.items, files)
        elif pattern.startswith("SORT"):
            pattern = _text(item.items)
        elif pattern != "INPUT_SECTION_FLAGS":
            is_ours = not is_excluded and _any_matches([pattern], files)
            if is_ours and _names(item.items, files, section):
                return True
            is_excluded = False
    return False


def _names(patterns: Items, files: Sequence[str], section: str) -> bool:
    """EXCLUDE_FILE holds for the one pattern after it, and SORT only orders its own."""
    previous, is_excluded = "", False
    for item in patterns:
        if isinstance(item, Group) and previous == "EXCLUDE_FILE":
            is_excluded = _any_matches(item.items, files)
        elif isinstance(item, Group):
            if not is_excluded and _names(item.items, files, section):
                return True
            is_excluded = False
        elif (previous := item) != "EXCLUDE_FILE" and not item.startswith("SORT"):
            if not is_excluded and fnmatchcase(section, item):
                return True
            is_excluded = False
    return False


def _any_matches(patterns: Items, files: Sequence[str]) -> bool:
    return any(isinstance(p, str) and fnmatchcase(file, p) for p in patterns for file in files)
