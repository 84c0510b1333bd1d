"""The cost of flash that waits, and the size of the code that must fit its cache."""

import pytest

from capsc.backends.arm.encoding import code_bytes
from capsc.backends.common.flash import Flash, flash_of
from capsc.ir.targets import TARGETS


def test_constants_wait_on_every_pass_unless_a_cache_holds_them():
    uncached, cached = Flash(8, 5), Flash(8, 5, constant_cache_bytes=1024)
    assert uncached.read_stalls(512, passes=10) == 10 * 64 * 5
    assert cached.read_stalls(512, passes=10) == 64 * 5
    assert cached.read_stalls(2048, passes=10) == 10 * 256 * 5


def test_a_loop_that_outgrows_the_code_cache_runs_at_the_pace_of_the_flash():
    flash = Flash(8, 5, code_cache_bytes=1024)
    assert flash.fetch_stalls(1024, cycles=300, rounds=10) == 128 * 6 - 300
    assert flash.fetch_stalls(1032, cycles=300, rounds=10) == 10 * (129 * 6 - 300)
    assert flash.fetch_stalls(1032, cycles=1000, rounds=10) == 0


@pytest.mark.parametrize("target", ["cortex-m55", "cortex-m85", "gap8", "host"])
def test_some_targets_never_wait(target):
    flash = flash_of(TARGETS[target])
    assert flash.read_stalls(1 << 20, 10) == flash.fetch_stalls(1 << 20, 1, 10) == 0


@pytest.mark.parametrize(
    ("line", "size"),
    [
        ("ldr r2, [r1, #124]", 2),
        ("ldr r2, [r1, #128]", 4),
        ("ldr r8, [r1, #0]", 4),
        ("strb r7, [r3, #31]", 2),
        ("strb r7, [r3, #32]", 4),
        ("ldr r3, [sp, #.Loutput]", 2),
        ("mov r10, r6", 2),
        ("mov r5, #1", 4),
        ("subs r3, r3, #255", 2),
        ("subs r3, r3, #256", 4),
        ("add r2, r2, r4, lsl #1", 4),
        ("smlad r6, r4, r2, r6", 4),
        ("1:", 0),
        ("/* A comment */", 0),
    ],
)
def test_sizes_follow_the_thumb_encodings(line, size):
    assert code_bytes([line]) == size
