"""The timing model, on routines whose cycles are worked out by hand."""

import pytest
import unicorn
from unicorn import arm_const

from capsc.ir.boards import BOARD_TARGETS, BoardSpec, Cache, FlashMemory
from capsc.runners import toolchain
from capsc.runners.image import FLASH, RAM, read_image
from capsc.runners.platforms import PLATFORMS
from capsc.runners.prediction import BoardClock
from capsc.runners.prediction.cores import PIPELINES

TABLE, SIZE = FLASH + 0x4000, 0x8000
CORES = "cortex-m0plus", "cortex-m4", "cortex-m33", "cortex-m7"
# r0 points to RAM, r1 to a table in flash, r2 is 4, and the other registers are 0.
CYCLES = {  # on each of CORES; None where the core lacks the instructions
    "adds r3, r4; adds r5, r6": (2, 2, 2, 1),
    "adds r3, r4; adds r5, r3": (2, 2, 2, 2),
    "ldr r3, [r0]; ldr r4, [r0, #4]": (4, 3, 2, 1),
    "ldr r3, [r0]; adds r4, r3": (3, 3, 3, 3),
    "ldr r3, [r0]; ldr r4, [r0, r3]": (4, 4, 3, 3),
    "ldr r3, [r0], #4; ldr r4, [r0]": (None, 4, 2, 1),
    "str r3, [r0]; str r3, [r0, r2]": (4, 3, 2, 2),
    "ldm r0!, {r3-r6}": (5, 5, 4, 2),
    "ldrd r3, r4, [r0]; adds r5, r6": (None, 4, 3, 2),
    "ldr r3, [r0, #2]": (None, 3, 2, 2),
    "ldr r3, [r0, #1]": (None, 4, 3, 3),
    "smlad r3, r4, r5, r3; smlad r3, r4, r6, r3": (None, 2, 2, 2),
    "muls r3, r4; muls r3, r3": (2, 2, 2, 3),
    "smlad r3, r4, r5, r3; sxtb16 r6, r7": (None, 2, 2, 1),
    "sxtb16 r3, r4; sxtb16 r6, r7": (None, 2, 2, 2),
    "udiv r3, r2, r2": (None, 7, 7, 7),
    "cmp r2, #4; itt ne; addne r3, r4; ldrne r5, [r0]; adds r6, r7": (None, 5, 5, 4),
    "b 1f; nop; 1: nop": (3, 4, 3, 1),
    "b 1f; nop; nop; 1: nop.w": (None, 5, 3, 1),
    # Three branches are taken. The M7 issues each beside the subtraction, and mispredicts the last.
    "1: subs r2, #1; bne 1b; nop": (12, 15, 12, 11),
}
STREAM = "movs r2, #16; 1: ldr r3, [r1], #4; subs r2, #1; bne 1b; subs r1, #64"
LOOP = "1: .rept 30; nop; .endr; subs r2, #1; bne 1b"
"""64 bytes, four times."""
READS = {  # the 8-byte words of flash that they read: as data, and as code
    STREAM: (8, 2),
    "ldm r1, {r3-r7}": (3, 1),
    "ldmdb r1, {r3, r4}; ldr r3, [r1, #-8]": (1, 1),
    "ldrd r3, r4, [r1, #4]": (2, 1),
    "ldr r3, [r1, r2, lsl #1]; ldrsb r3, [r1, #15]; ldrh r3, [r1]": (2, 2),
    "ldr r3, 1f; b 2f; .balign 8; 1: .word 0; 2: nop": (1, 2),
    "ldr r3, [r0]; push {r3, r4}; pop {r3, r4}": (0, 1),
}
TWICE = f"{STREAM}; {STREAM}"
CONFLICT = "ldr r3, [r1]; ldr r3, [r1, #64]; ldr r3, [r1]; ldr r3, [r1, #128]; ldr r3, [r1]"
ROUTINES = [*CYCLES, *READS, LOOP, TWICE, CONFLICT]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a routine, which starts on a 64-byte boundary, and gives its cost."""
    folder = tmp_path_factory.mktemp("routines")
    source, script, path = folder / "routines.S", folder / "link.ld", folder / "routines.elf"
    parts = (f".balign 64; start{n}: {text}\nend{n}: nop\n" for n, text in enumerate(ROUTINES))
    source.write_text(".syntax unified; .thumb; .text; .global start0\n" + "".join(parts))
    script.write_text(f"ENTRY(start0) SECTIONS {{ . = {FLASH}; .text : {{ KEEP(*(.text)) }} }}")
    toolchain.build(PLATFORMS["cortex-m4"].cpu, "zig", "-O2", [source, f"-T{script}"], path)
    image = read_image(path)

    def run(routine, target, flash=FlashMemory(8, 0), **caches):  # noqa: B008 (it is frozen)
        cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        cpu.ctl_set_cpu_model(arm_const.UC_CPU_ARM_CORTEX_M4)
        cpu.mem_map(FLASH, SIZE)
        cpu.mem_map(RAM, SIZE)
        cpu.mem_write(FLASH, image.contents[FLASH])
        for name, value in {"R0": RAM, "R1": TABLE, "R2": 4, "SP": RAM + SIZE}.items():
            cpu.reg_write(getattr(arm_const, f"UC_ARM_REG_{name}"), value)
        board = BoardSpec("test", target, 1, flash, **caches)
        clock = BoardClock(board, cpu, range(FLASH, FLASH + SIZE), tracer=TABLE, layers=0)
        start, end = (image.symbols[f"{x}{ROUTINES.index(routine)}"] for x in ("start", "end"))
        with clock.attached():
            cpu.emu_start(start | 1, end)
        return clock.total

    return run


def test_every_target_of_a_board_has_a_pipeline():
    assert set(PIPELINES) == set(BOARD_TARGETS)


@pytest.mark.parametrize("routine", CYCLES)
def test_each_core_takes_the_cycles_of_its_rules(run, routine):
    wanted = {core: n for core, n in zip(CORES, CYCLES[routine], strict=True) if n}
    assert {core: run(routine, core).cycles for core in wanted} == wanted


def waits(run, routine, prefetch=False, **caches):
    return run(routine, "cortex-m4", FlashMemory(8, 5, prefetch), **caches).waits


@pytest.mark.parametrize("routine", READS)
def test_a_load_waits_once_for_each_word_of_flash(run, routine):
    """Five cycles, or six straight after another read."""
    assert waits(run, routine, code_cache=Cache(256, 32, 8)) // 5 == sum(READS[routine])


def test_a_loop_waits_in_every_round_unless_the_cache_holds_all_of_it(run):
    assert waits(run, LOOP) == 4 * 8 * 5
    assert waits(run, LOOP, code_cache=Cache(64, 32, 2)) == 8 * 5
    assert waits(run, LOOP, code_cache=Cache(56, 8, 7)) == 4 * 8 * 5
    assert waits(run, LOOP, data_cache=Cache(64, 32, 2)) == 4 * 8 * 5


def test_a_prefetch_hides_the_cycles_that_the_word_before_it_takes(run):
    """A read comes every 6 cycles, and its four instructions take 4."""
    assert waits(run, LOOP, prefetch=True, code_cache=Cache(64, 32, 2)) == 5 + 7 * 2


def test_constants_wait_only_once_if_a_cache_holds_them(run):
    code = large = Cache(256, 32, 8)
    uncached = waits(run, TWICE, code_cache=code)
    assert uncached - waits(run, TWICE, code_cache=code, data_cache=Cache(32, 8, 4)) == 0
    assert uncached - waits(run, TWICE, code_cache=code, data_cache=large) == 8 * 5
    assert uncached - waits(run, TWICE, unified_cache=large) == 8 * 5


def test_a_set_evicts_the_line_that_was_used_longest_ago(run):
    """Two words of code are read, and then all five loads miss, or only the three new ones."""
    reads = [waits(run, CONFLICT, data_cache=Cache(64, 8, ways)) // 5 for ways in (1, 2)]
    assert reads == [2 + 5, 2 + 3]
