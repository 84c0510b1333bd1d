"""The instructions and constants of a build, without the names of its symbols and files."""

import hashlib
import shutil
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from elftools.elf.relocation import RelocationSection

from capsc.runners import toolchain
from capsc.runners.platforms import PLATFORMS
from support import ROOT

_INCLUDES = (
    "build/cmsis-nn/Include",
    "runners/pulp/shim",
    "tests/pulp/library/64bit/include",
)
_REFERENCE_DEPTH = 4
"""A section's digest covers what it refers to, through this many references."""


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def sections(folder, target, cache):
    """Each function and constant of the build, as {digest: names}, with a name for each copy."""
    found, homes = {}, {}
    for source in sorted(folder.glob("*.[cS]")):
        with _object(source, target, cache).open("rb") as stream:
            _read(ELFFile(stream), source.name, found, homes)
    digests = {key: digest(content) for key, (_, content, _) in found.items()}
    for _ in range(_REFERENCE_DEPTH):
        digests = {
            key: digest(
                content,
                [(*where, digests.get(homes.get(to, to), to)) for *where, to in references],
            )
            for key, (_, content, references) in found.items()
        }
    names = defaultdict(list)
    for key, (name, content, _) in found.items():
        names[digests[key]].append((name, digest(content)))
    return names


def differences(before, after):
    """The names of the sections that only one side has. Those whose own bytes differ come first."""
    counts = [Counter({key: len(names) for key, names in side.items()}) for side in (before, after)]
    gone = [each for key in counts[0] - counts[1] for each in before[key]]
    new = [each for key in counts[1] - counts[0] for each in after[key]]
    unchanged = {content for _, content in gone} & {content for _, content in new}
    ranked = sorted((content in unchanged, name) for name, content in gone + new)
    return list(dict.fromkeys(name for _, name in ranked))


def _object(source, target, cache):
    """Compiled once for each distinct text. The runtime includes none of the model's headers."""
    cpu = PLATFORMS[target].cpu
    headers = _included(source, {})
    path = cache / f"{digest(target, source.suffix, list(headers.values()))}.o"
    if not path.exists():
        flags = ["-c", "-g0", "-ffunction-sections", "-fdata-sections", "-DNUM_CORES=8"]
        flags += [f"-I{ROOT / folder}" for folder in _INCLUDES]
        flags += [f"-idirafter{toolchain.HARNESS}/libc", source]
        with tempfile.TemporaryDirectory() as scratch:
            built = Path(scratch, "built.o")
            toolchain.build(cpu, toolchain.choose_compiler(cpu), "-O3", flags, built)
            cache.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(built, cache / Path(scratch).name)).replace(path)
    return path


def _included(path, texts):
    if path not in texts and path.exists():
        texts[path] = path.read_text()
        for line in texts[path].splitlines():
            if line.startswith('#include "'):
                _included(path.parent / line.split('"')[1], texts)
    return texts


def _read(elf, file, found, homes):
    """Add the sections to `found` as (name, bytes, references), and the symbols to `homes`."""
    for index, section in enumerate(elf.iter_sections()):
        is_loaded = section["sh_flags"] & SH_FLAGS.SHF_ALLOC and section["sh_size"]
        if is_loaded and not section.name.startswith((".eh_frame", ".ARM.exidx", ".note")):
            found[file, index] = (section.name, section.data(), [])
    symbols = list(elf.get_section_by_name(".symtab").iter_symbols())
    for symbol in symbols:
        if symbol["st_info"]["bind"] == "STB_GLOBAL" and (file, symbol["st_shndx"]) in found:
            homes[symbol.name] = (file, symbol["st_shndx"])
    for table in elf.iter_sections():
        if isinstance(table, RelocationSection) and (file, table["sh_info"]) in found:
            for each in table.iter_relocations():
                symbol = symbols[each["r_info_sym"]]
                is_local = (file, symbol["st_shndx"]) in found
                to = (file, symbol["st_shndx"]) if is_local else symbol.name
                where = each["r_offset"], each["r_info_type"], each.entry.get("r_addend")
                found[file, table["sh_info"]][2].append((*where, symbol["st_value"], to))
