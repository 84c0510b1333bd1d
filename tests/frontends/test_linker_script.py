import random
import subprocess
from contextlib import suppress

import pytest
from elftools.elf.elffile import ELFFile

from capsc.frontends.linker_script import read_linker_script
from capsc.ir.errors import CapscError, CapscWarning
from support import tool
from support.mutations import mutate_text

SCRIPT = """\
/* MEMORY { OLD (rw) : ORIGIN = 0, LENGTH = 9M } */
_boot = DEFINED(_boot) ? _boot : 0x4000;
PROVIDE(_heap = 2K);
MEMORY
{
  FLASH (rwx) : ORIGIN = 0x08000000 + _boot, LENGTH = 1M - _boot  /* for the loader */
  EEPROM (rw) : org = 0x08080000, len = 4M
  DTCM (xrw)  : o = 0x20000000, l = 64K - _heap
  RAM_D1 (!rx): ORIGIN = ORIGIN(DTCM) + LENGTH(DTCM)
                LENGTH = (1 << 17) * 4   // the AXI bank
  SRAM2 : ORIGIN = 30000000h, LENGTH = MAX(010, 288k)
}
"""
SECTIONS = """
REGION_ALIAS("DATA", DTCM);
SECTIONS {
  .text : { *(.text*) } > FLASH
  .data : { *(.data*) } > RAM_D1 AT > FLASH
  .zeroed (NOLOAD) : { . = ALIGN(4); *(.bss .bss.*) *(COMMON) } >DATA
  .buffers : ALIGN(8) { *(.dma*) } > SRAM2
}
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "board.ld").write_bytes(text.encode(encoding))
    return read_linker_script(tmp_path / "board.ld")


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_expressions_symbols_and_comments_are_read_as_ld_reads_them(tmp_path, encoding, newline):
    regions = read(tmp_path, SCRIPT.replace("\n", newline), encoding).regions
    assert {name: (r.origin, r.length, r.kind) for name, r in regions.items()} == {
        "FLASH": (0x08004000, 2**20 - 0x4000, "flash"),
        "EEPROM": (0x08080000, 2**22, None),
        "DTCM": (0x20000000, 62 * 1024, "RAM"),
        "RAM_D1": (0x20000000 + 62 * 1024, 2**19, "RAM"),
        "SRAM2": (0x30000000, 288 * 1024, "RAM"),
    }


def test_with_no_sections_the_budget_is_the_largest_region_not_the_sum(tmp_path):
    assert read(tmp_path, SCRIPT).regions_of("arena")[0].name == "RAM_D1"


@pytest.mark.parametrize(
    ("section", "region"), [(None, "DTCM"), (".dma", "SRAM2"), (".buffers", "SRAM2")]
)
def test_the_budget_is_the_region_that_the_section_goes_to(tmp_path, section, region):
    assert read(tmp_path, SCRIPT + SECTIONS).regions_of("arena", section)[0].name == region


def test_files_beside_the_script_are_included(tmp_path):
    (tmp_path / "memory.x").write_text(SCRIPT)
    assert "DTCM" in read(tmp_path, 'INCLUDE "memory.x"\n' + SECTIONS).regions


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SECTIONS, "no MEMORY block"),
        ("MEMORY { RAM : ORIGIN = 0, LENGTH = RAM_SIZE }", "does not define the symbol RAM_SIZE"),
        ("a = b; b = a;\nMEMORY { RAM : ORIGIN = 0, LENGTH = a }", "symbol a"),
        ("MEMORY { RAM : ORIGIN = 0, LENGTH = 1K - 2K }", "negative"),
        ("MEMORY { RAM : ORIGIN = 0, LENGTH = 1 / 0 }", "no value"),
        ("MEMORY {\n#if BIG\n RAM : ORIGIN = 0, LENGTH = 1M\n#endif\n}", "'#if BIG'"),
        ("INCLUDE memory.x", "memory.x, which it includes, was not found"),
        ("INCLUDE board.ld", "includes too much"),
    ],
)
def test_a_script_that_gives_no_sure_answer_is_refused(tmp_path, text, cause):
    with pytest.raises(CapscError, match=cause):
        read(tmp_path, text)


def test_a_missing_include_is_named_and_its_region_is_not_guessed(tmp_path):
    text = """MEMORY { INCLUDE "flash_region.ld" BOOTROM (rx) : ORIGIN = 0, LENGTH = 1K }
    SECTIONS { .text : { *(.text*) *(.rodata*) } > FLASH }"""
    with pytest.warns(CapscWarning, match="flash_region.ld"):
        assert read(tmp_path, text).regions_of("weights") == []


def test_weights_that_are_copied_to_ram_take_both_regions(tmp_path):
    script = read(tmp_path, SCRIPT + "SECTIONS { .data : { *(.rodata*) } > DTCM AT> FLASH }")
    assert [region.name for region in script.regions_of("weights")] == ["DTCM", "FLASH"]


REGIONS = """MEMORY {
  Program (rx) : ORIGIN = 0x1000, LENGTH = 128K
  Local (w) : ORIGIN = 0x10000000, LENGTH = 8K
  Second (rw) : ORIGIN = 0x20000000, LENGTH = 32K
  Quad (r) : ORIGIN = 0x90000000, LENGTH = 1M
}
REGION_ALIAS("Fast", Second);
"""
CODE = ".text : { *(.text*) *(.rodata*) } > Program"
LOCAL = ".bss : { *(.bss*) } > Local"
PLACEMENTS = {
    "start-up table": (
        ".text : ALIGN(4) { LONG(ADDR(.bss)); LONG(SIZEOF(.bss)); size = 2 * (SIZEOF(.bss));"
        f" *(.text*) *(.rodata .rodata.*) }} > Program {LOCAL}",
        None,
    ),
    "first match": (f"{CODE} .first (NOLOAD) : {{ *(.bss.*_arena) }} >Fast {LOCAL}", None),
    "wildcard": (f"{CODE} .dma : {{ KEEP(*(.dma_[a-z]*)) }} > Second {LOCAL}", ".dma_buffer"),
    "dollar": (f"{CODE} .bss_RAM2 : {{ *(.bss.$RAM2*) }} > Second {LOCAL}", ".bss.$RAM2"),
    "other files": (
        f".q : {{ *drivers/*.o(.rodata*) *libm.a:(.rodata*) }} > Quad {CODE}"
        f" .os : {{ *heap_4.o(.bss*) }} > Second /* the rest */ {LOCAL}",
        None,
    ),
    "our file": (f".q : {{ *model_weights.o(.rodata*) }} > Quad {CODE} {LOCAL}", None),
    "excluded": (
        f".q : {{ *(EXCLUDE_FILE(*_weights.o) .rodata*) }} > Quad {CODE}"
        f" .a : {{ EXCLUDE_FILE(*model.o) *(.bss*) }} > Second {LOCAL}",
        None,
    ),
    "sorted": (
        f'{CODE} ASSERT(1, "x") .z : {{ SORT(*)(SORT_BY_ALIGNMENT(SORT(.bss*))) }} > Second',
        None,
    ),
    "address": (f"{CODE} .bss ORIGIN(Second) + 16 (NOLOAD) : {{ *(.bss*) }}", None),
    "attributes": (".text : { *(.text*) *(.rodata*) } .bss : { *(.bss*) }", None),
    "orphans": (
        f".text : {{ *(.text*) }} > Program = 0xff .own : {{ . += 4; }} > Second {LOCAL}",
        ".own",
    ),
}


@pytest.mark.parametrize(("sections", "arena_section"), PLACEMENTS.values(), ids=PLACEMENTS)
def test_the_arena_and_the_weights_go_where_gnu_ld_puts_them(tmp_path, sections, arena_section):
    script = read(tmp_path, f"{REGIONS}SECTIONS {{ {sections} }}")
    attribute = f'__attribute__((section("{arena_section}")))' if arena_section else ""
    (tmp_path / "model.c").write_text(f"{attribute} char model_arena[8]; void _start(void) {{}}")
    (tmp_path / "model_weights.c").write_text("const char model_rt_layer0_weights[8] = {1};")
    gcc = [tool("arm-none-eabi-gcc"), "-fdata-sections", "-c", "model.c", "model_weights.c"]
    ld = [tool("arm-none-eabi-ld"), "-T", "board.ld", "model.o", "model_weights.o"]
    for command in (gcc, ld):
        subprocess.run(command, cwd=tmp_path, check=True)
    with (tmp_path / "a.out").open("rb") as stream:
        symbols = ELFFile(stream).get_section_by_name(".symtab")
        at = {symbol.name: symbol["st_value"] for symbol in symbols.iter_symbols()}
    for symbol, regions in (
        ("model_arena", script.regions_of("arena", arena_section)),
        ("model_rt_layer0_weights", script.regions_of("weights")),
    ):
        assert 0 <= at[symbol] - regions[0].origin < regions[0].length, symbol


@pytest.mark.filterwarnings("ignore::capsc.CapscWarning")
def test_a_mutated_script_is_read_or_refused(tmp_path):
    lengths = set()
    for seed in range(300):
        with suppress(CapscError):
            script = read(tmp_path, mutate_text(random.Random(seed), SCRIPT + SECTIONS))
            lengths |= {region.length for region in script.regions_of("arena", None, "model")}
    assert 62 * 1024 in lengths and min(lengths) >= 0
