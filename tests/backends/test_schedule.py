"""The scheduler fills stalls, and keeps every order that the results depend on."""

import pytest

from capsc.backends.arm.schedule import scheduled
from capsc.backends.common.routine import Routine
from capsc.ir.targets import TARGETS

STALL = ("ldr r0, [r8, #0]", "add r0, r0, #1")
TAIL = ("mul r5, r5, r5",) * 4
"""A long path from r5, which makes what leads to it urgent."""


def reordered(lines, target="cortex-m7"):
    code = "\n".join(f"    {line}" for line in lines)
    result = scheduled(Routine("fn", "", code), TARGETS[target]).code
    assert sorted(result.split("\n")) == sorted(code.split("\n"))
    return [line.strip() for line in result.split("\n")]


def test_only_a_core_that_overlaps_loads_has_its_stalls_filled():
    lines = [*STALL, "mov r1, #0"]
    assert reordered(lines, "cortex-m4") == lines
    assert reordered(lines, "cortex-m33") == [STALL[0], "mov r1, #0", STALL[1]]


@pytest.mark.parametrize(
    "ordered",
    [
        ("str r0, [r1, #4]", "ldr r5, [r1, #4]"),
        ("strb r0, [r1, #7]", "ldr r5, [r1, #4]"),
        ("str r0, [r1, r2]", "ldr r5, [r1, #4]"),
        ("str r0, [sp, #.Lcount]", "ldr r5, [sp, #.Lcount]"),
        ("ldr r1, [r0, #0]", "str r6, [r5], #4"),
        ("str r0, [r1], #4", "ldr r5, [r1, #8]"),
        ("add r1, r0, r5", "mov r5, #3"),
        ("smlal r1, r5, r0, r0", "add r5, r5, #1"),
        ("cmp r0, #0", "it eq", "moveq r5, #1"),
        ("cmp r0, #0", "it eq", "moveq r1, #1", "subs r5, r5, #1"),
        ("cmp r0, #0", "ite eq", "moveq r1, #1", "movne r5, #1"),
        ("ssub8 r1, r0, r2", "sel r5, r6, r7"),
        ("adds r1, r0, r2", "adc r5, r6, r7"),
        ("bne 1b", "mov r5, #0"),
        ("1:", "mov r5, #0"),
        ("add sp, sp, #8", "mov r5, #0"),
    ],
)
def test_dependent_instructions_keep_their_order(ordered):
    assert reordered([*STALL, *ordered, *TAIL])[: 2 + len(ordered)] == [*STALL, *ordered]


def test_a_load_passes_a_store_to_another_place():
    assert reordered([*STALL, "str r0, [r1, #4]", "ldr r5, [r1, #8]", *TAIL])[0].startswith(
        "ldr r5"
    )
