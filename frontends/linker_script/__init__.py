"""Which memory regions of a GNU ld script a model's arena, weights and code go to."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import lark

from capsc.frontends.linker_script.memory import NO_VALUE, Memory, Region
from capsc.frontends.linker_script.sections import OutputSection, output_sections
from capsc.frontends.linker_script.source import Source, unreadable
from capsc.ir.errors import CapscWarning

__all__ = ["LinkerScript", "Part", "Region", "read_linker_script"]

Part = Literal["arena", "weights", "code"]


class _Input(NamedTuple):
    """How the C compiler hands one part of a model to the linker."""

    file: str
    section: str
    symbol: str
    """What -fdata-sections and -ffunction-sections add to the section's name."""
    flags: str
    """As a region's attributes name them."""
    memory: str


_INPUTS: dict[Part, _Input] = {
    "arena": _Input("{}", ".bss", "{}_arena", "aw", "RAM"),
    "weights": _Input("{}_weights", ".rodata", "{}_rt_layer0_weights", "air", "flash"),
    "code": _Input("{}", ".text", "{}_run_in", "airx", "flash"),
}
_OBJECT_SUFFIXES = (".o", ".c.o", ".c.obj")
_ALIAS = re.compile(r'REGION_ALIAS\s*\(\s*"?([\w.$]+)"?\s*,\s*"?([\w.$]+)')


@dataclass(frozen=True)
class LinkerScript:
    path: Path
    regions: dict[str, Region]
    """By name, and by alias."""
    sections: list[OutputSection]
    memory: Memory

    def output_section(
        self, part: Part, section: str | None = None, model: str = "model"
    ) -> OutputSection | None:
        """The one that takes that part of the model. `section` is the user's own for it."""
        given = _INPUTS[part]
        stem = given.file.format(model)
        files = [folder + stem + suffix for folder in ("", "./") for suffix in _OBJECT_SUFFIXES]
        names = [section] if section else [f"{given.section}.{given.symbol.format(model)}"]
        names += [] if section else [given.section]
        taking = (each for name in names for each in self.sections if each.takes(files, name))
        # What no pattern names is an orphan, and joins an output section of its own name.
        return next(taking, next((each for each in self.sections if each.name in names), None))

    def regions_of(
        self, part: Part, section: str | None = None, model: str = "model"
    ) -> list[Region]:
        """The region in which that part runs, then any other that it is loaded from.

        Where the script does not say, it is the largest of the usual kind: an arena is one block,
        so regions never add up. The list is empty if the script's region is not defined.
        """
        output = self.output_section(part, section, model) or self.output_section(part, None, model)
        if output is None and part == "weights":  # an orphan .rodata follows the code
            output = self.output_section("code", None, model)
        region = output and self._region_of(output, _INPUTS[part].flags)
        if output and output.region and not region:
            return []
        loaded = self.regions.get(output.load_region or "") if output and part != "arena" else None
        found = (region or self.largest(_INPUTS[part].memory), loaded)
        return [each for each in dict.fromkeys(found) if each]

    def largest(self, kind: str) -> Region | None:
        candidates = [region for region in self.regions.values() if region.kind == kind]
        return max(candidates, key=lambda region: region.length, default=None)

    def _region_of(self, output: OutputSection, flags: str) -> Region | None:
        if output.region:
            return self.regions.get(output.region)
        if output.address:
            return self.memory.region_at(output.address)
        return next((region for region in self.regions.values() if region.admits(flags)), None)


def read_linker_script(path: Path) -> LinkerScript:
    text = (source := Source()).read(path)
    missing = ", ".join(dict.fromkeys(source.missing))
    try:
        memory, sections = _memory(text), output_sections(text)
    except NO_VALUE as error:
        cause = str(error) if isinstance(error, ValueError) else "an expression has no value"
        hint = f", and {missing}, which it includes, was not found" if missing else ""
        raise unreadable(path, cause + hint) from None
    if missing:
        warnings.warn(
            f"{path} includes {missing}, which was not found, so a budget may be missing or wrong. "
            "Put that file beside the script, or give --ram and --flash.",
            CapscWarning,
            stacklevel=1,
        )
    regions = dict(memory.regions)
    for alias, name in _ALIAS.findall(text):
        regions |= {alias: regions[name]} if name in regions else {}
    return LinkerScript(path, regions, sections, memory)


def _memory(text: str) -> Memory:
    memory = Memory(text)
    try:
        for block in re.finditer(r"\bMEMORY\s*\{([^{}]*)\}", text):
            memory.read_regions("\n" * text.count("\n", 0, block.start(1)) + block[1])
    except lark.UnexpectedInput as error:
        line = text.split("\n")[error.line - 1].strip() if (error.line or 0) > 0 else ""
        raise ValueError(f"its MEMORY block makes no sense at '{line[:80]}'") from None
    if not memory.regions:
        raise ValueError("it has no MEMORY block with a region in it")
    return memory
