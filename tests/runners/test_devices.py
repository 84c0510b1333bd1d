"""Devices, on a little model written in C: two interleaved layers and a line buffer."""

import json
import subprocess
import sys

import pytest

from capsc import runners
from capsc.ir.errors import CapscError
from capsc.ir.targets import TARGETS
from capsc.runners.platforms import PLATFORMS
from capsc.runners.toolchain import choose_compiler
from support import shared, simulator_of, tool

HEADER = """
#include <stdint.h>
#define TOY_INPUT_SIZE 16
#define TOY_OUTPUT_SIZE 4
int8_t *toy_input(void);
const int8_t *toy_output(void);
int toy_run(void);
"""
SOURCE = """
#include "toy.h"
#ifdef TOY_TRACE
void toy_trace(int layer, int row);
#else
#define toy_trace(layer, row)
#endif
int8_t arena[28];
int8_t *toy_input(void) { return arena + 4; }
const int8_t *toy_output(void) { return arena; }
__attribute__((noinline)) static void third(const int8_t *x, int8_t *y) {
    for (volatile int repeat = 0; repeat < 50; repeat++)
        for (int i = 0; i < 4; i++) y[i] = (int8_t)((int64_t)x[i] * 1000000000000 / 3000000000000);
}
int toy_run(void) {
    for (int row = 0; row < 4; row++) {
        int8_t *y = arena + 20 + row % 2 * 4;
        third(arena + 4 + 4 * row, y);
        toy_trace(0, row);
        arena[row] = (int8_t)(y[0] + y[1] + y[2] + y[3]);
        toy_trace(1, row);
    }
    volatile int8_t *volatile bytes = arena;
    (void)bytes;
    EXTRA;
    return 0;
}
"""
INPUT = bytes(range(0, 48, 3))
OUTPUT = bytes([6, 22, 38, 54])


@pytest.fixture
def toy(tmp_path):
    def load(target, extra="", **options):
        simulator_of(target)
        (tmp_path / "toy.h").write_text(HEADER)
        (tmp_path / "toy.c").write_text(SOURCE.replace("EXTRA", extra))
        manifest = {
            "name": "toy",
            "target": target,
            "macs": 0,
            "arena_bytes": 28,
            "inputs": [{"function": "toy_input", "size": 16, "offset": 4}],
            "outputs": [{"function": "toy_output", "size": 4, "offset": 0}],
            "layers": [
                {"output": {"offset": 20, "row_bytes": 4, "rows": 4, "rows_held": 2}},
                {"output": {"offset": 0, "row_bytes": 1, "rows": 4, "rows_held": 4}},
            ],
        }
        return runners.load(tmp_path, manifest, **options)

    return load


def test_every_target_has_a_platform():
    assert set(PLATFORMS) == set(TARGETS)


@pytest.mark.parametrize(
    ("target", "compiler"),
    [(target, None) for target in PLATFORMS]
    + [(target, "zig") for target in ("host", "cortex-m7", "cortex-m33", "cortex-m55")],
)
def test_a_device_runs_and_traces_the_model(toy, target, compiler):
    with toy(target, compiler=compiler) as device:
        assert device.run([INPUT]) == [OUTPUT]
        assert device.trace([INPUT]) == [bytes(range(16)), OUTPUT]
        assert device.run([bytes(16)]) == [bytes(4)]


def test_a_trace_has_every_output_of_a_layer(toy):
    with toy("host") as device:
        layer = device.program.manifest["layers"][1]
        layer["outputs"] = [
            layer["output"],
            {"offset": 0, "row_bytes": 4, "rows": 1, "rows_held": 1},
        ]
        assert device.trace([INPUT]) == [bytes(range(16)), OUTPUT, OUTPUT]


@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m55", "rv32imc"])
def test_the_layers_share_the_total(toy, target):
    with toy(target) as device:
        profile = device.profile([INPUT])
        assert device.profile([INPUT]) == profile
    heavy, light = profile.layers
    assert profile.outputs == [OUTPUT]
    assert heavy.instructions + light.instructions == profile.total.instructions
    assert heavy.instructions > 20 * light.instructions > 0
    assert (profile.total.cycles is not None) == (target == "cortex-m4")
    assert profile.footprint.static_ram == 28
    assert 0 < profile.stack < 256


def test_qemu_counts_what_unicorn_counts(toy):
    same_code = {"compiler": tool("arm-none-eabi-gcc"), "flags": ["-mcpu=cortex-m33"]}
    profiles = []
    for target in ("cortex-m33", "cortex-m55"):
        with toy(target, **same_code) as device:
            profiles.append(device.profile([INPUT], by_layer=False))
    assert profiles[0].total == profiles[1].total
    assert profiles[0].stack == profiles[1].stack


@pytest.mark.parametrize(
    ("qemu", "message"), [("no-such-qemu", "needs QEMU"), ("false", "QEMU stopped")]
)
def test_a_missing_or_broken_qemu_is_explained(toy, monkeypatch, qemu, message):
    monkeypatch.setenv("CAPSC_QEMU", qemu)
    with toy("cortex-m55") as device, pytest.raises(CapscError, match=message):
        device.run([INPUT])


def test_the_host_counts_nothing(toy):
    with toy("host") as device:
        profile = device.profile([INPUT])
    assert (profile.outputs, profile.total) == ([OUTPUT], runners.Cost(None, None))


def test_the_totals_are_the_yardsticks(toy, tmp_path):
    with toy("cortex-m4", compiler=tool("arm-none-eabi-gcc")) as device:
        profile = device.profile([INPUT])
    (tmp_path / "in.bin").write_bytes(INPUT)
    command = [sys.executable, "-B", shared("tools/m4_yardstick.py"), tmp_path, "--name", "toy"]
    expected = json.loads(subprocess.check_output([*command, "--input", tmp_path / "in.bin"]))
    assert profile.total == runners.Cost(expected["instructions"], expected["cycles"])
    assert profile.stack == expected["stack"]


@pytest.mark.parametrize(
    ("target", "fault", "message"),
    [
        ("cortex-m4", "bytes[28] = 1", "byte 1 past the end"),
        ("rv32imc", "bytes[-3] = 1", "byte 3 before the start"),
        ("cortex-m4", "bytes[1 << 20] = 1", r"in toy_run\(\): Invalid memory write"),
        ("cortex-m4", "*(volatile char *)((uintptr_t)toy_run) = 1", "write-protected"),
        ("cortex-m0plus", '__asm__(".short 0xfb00, 0x0000")', "Invalid instruction"),  # MLA
        ("cortex-m0plus", "*(volatile int *)((uintptr_t)bytes | 1) = 1", "crashed"),
        ("cortex-m4", "return 7", "returned 7"),
        ("cortex-m55", "bytes[28] = 1", "byte 1 past the end"),
        ("cortex-m55", "bytes[1 << 20] = 1", r"in toy_run\(\): an access to memory"),
        ("cortex-m55", "*(volatile char *)((uintptr_t)toy_run) = 1", "write to flash"),
        ("cortex-m55", "__builtin_trap()", "undefined instruction"),
        ("host", "return 7", "returned 7"),
        ("host", "__builtin_trap()", "crashed on the host"),
    ],
)
def test_a_fault_is_an_error(toy, target, fault, message):
    with toy(target, fault) as device, pytest.raises(runners.RunError, match=message):
        device.run([INPUT])


@pytest.mark.parametrize("target", ["host", "cortex-m4", "cortex-m55"])
def test_a_run_that_never_ends_is_stopped(toy, target):
    with (
        toy(target, "for (;;) bytes[0] = 1", time_limit=0.2) as device,
        pytest.raises(runners.RunError, match="still running"),
    ):
        device.run([INPUT])


def test_a_sanitizers_report_reaches_the_message(toy):
    with (
        toy("host", "bytes[28] = 1", compiler=tool("gcc"), flags=["-fsanitize=address"]) as device,
        pytest.raises(runners.RunError, match="global-buffer-overflow"),
    ):
        device.run([INPUT])


@pytest.mark.parametrize("compiler", [None, "zig"])
def test_assembly_is_linked(toy, tmp_path, compiler):
    (tmp_path / "nine.S").write_text(".thumb\n.global nine\n.thumb_func\nnine: mov r0, #9\nbx lr\n")
    extra = "int nine(void); arena[0] = nine()"
    with toy("cortex-m7", extra, compiler=compiler) as device:
        assert device.run([INPUT])[0][0] == 9


def test_a_gcc_with_no_libc_still_links(toy, tmp_path):
    gcc = tmp_path / "bare-gcc"
    real = tool("arm-none-eabi-gcc")
    gcc.write_text(f'#!/bin/sh\ncase "$*" in *=libc.a) echo libc.a;; *) {real} "$@";; esac\n')
    gcc.chmod(0o755)
    extra = """volatile unsigned two = 2;
        __builtin_memmove(arena + 1, arena, two + 1);
        __builtin_memcpy(arena, arena + 3, two - 1);
        __builtin_memset(arena + 3, 9, two - 1)"""
    with toy("cortex-m0plus", extra, compiler=str(gcc)) as device:
        assert device.run([INPUT]) == [bytes([38, 6, 22, 9])]


def test_an_input_of_the_wrong_size_is_refused(toy):
    with toy("host") as device, pytest.raises(CapscError, match=r"\[16\] bytes"):
        device.run([INPUT + b"!"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compiler": "no-such-gcc"}, "not on PATH"),
        ({"extra": "oops"}, "cannot build.*\n(?s:.*)oops"),
    ],
)
def test_a_build_that_fails_says_why(toy, options, message):
    with toy("cortex-m4", **options) as device, pytest.raises(CapscError, match=message):
        device.run([INPUT])


def test_the_compiler_is_the_argument_then_the_variable_then_gcc_then_zig(monkeypatch, tmp_path):
    cpu = PLATFORMS["cortex-m4"].cpu
    monkeypatch.delenv("CAPSC_CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert choose_compiler(cpu) == "zig"
    (tmp_path / "arm-none-eabi-gcc").touch(0o755)
    assert choose_compiler(cpu) == "arm-none-eabi-gcc"
    monkeypatch.setenv("CAPSC_CC", "other")
    assert (choose_compiler(cpu), choose_compiler(cpu, "mine")) == ("other", "mine")


def test_the_first_touch_of_a_page_may_lie_in_an_it_block(toy):
    """Unicorn's virtual TLB would leave the condition in force for the code that follows."""
    extra = r"""
        static const char far[8192] = {1};
        int failed = 1, loaded;
        __asm__ volatile("cmp %0, %0; ite eq; ldreq %1, [%2]; movne %1, #0;"
                         "b 1f; 1: nop; mov %0, #0"
                         : "+r"(failed), "=&r"(loaded) : "r"(far + 4096) : "cc");
        if (failed) return 1"""
    with toy("cortex-m3", extra) as device:
        assert device.run([INPUT]) == [OUTPUT]
