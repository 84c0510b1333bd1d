"""The Arm kernels stay exact under a fast SysTick interrupt, with unaligned accesses trapped.

QEMU's Cortex-M55 runs the code of every Arm target. The layers come from each backend's own list of
kernels, so a new kernel is covered as soon as a generator draws a layer for it.
"""

from dataclasses import replace

import numpy as np
import pytest

from capsc.backends import backend_for
from capsc.backends.arm.v6m.rounding import Rounding
from capsc.ir.targets import TARGETS
from capsc.runners.machine import RunError
from capsc.runners.platforms import PLATFORMS
from capsc.runners.qemu_machine import QemuMachine
from support import layers, tool
from support.boards import BOARD
from support.integer import Graph, assert_exact, stimuli
from support.plain_plan import plan_plainly
from support.seeds import rng_for_test
from support.spread import kernel_of, spread
from support.winograd import random_tilings

# Firmware that traps unaligned accesses must tell its compiler.
FLAGS = (str(BOARD / "interrupts.c"), "-Wl,--wrap=model_run", "-mno-unaligned-access")


def assert_exact_when_interrupted(model, target, monkeypatch):
    tool("qemu-system-arm")
    # The harness is in Thumb-2. The assembly for Armv6-M states its own architecture.
    platform = PLATFORMS["cortex-m3" if target == "cortex-m0plus" else target]
    monkeypatch.setitem(PLATFORMS, target, replace(platform, boot=QemuMachine))
    plan_plainly(monkeypatch)
    noise = {name: samples[:1] for name, samples in stimuli(model).items()}
    return assert_exact(model, target, feeds=noise, flags=FLAGS)


@pytest.mark.parametrize(
    ("target", "prefixes"),
    [
        ("cortex-m0plus", ("v6m.", "specialized.")),
        ("cortex-m3", "scalar."),
        ("cortex-m4", "dsp."),
        ("cortex-m7", "dsp.conv"),  # it has tiles and schedules of its own
        ("cortex-m55", "helium."),
    ],
    ids=["v6m", "v7m", "dsp", "dual issue", "helium"],
)
def test_tuned_kernels_stay_exact(target, prefixes, monkeypatch):
    backend = backend_for(TARGETS[target])
    tuned = [kernel for kernel in backend.kernels() if kernel.name.startswith(prefixes)]
    plan = assert_exact_when_interrupted(spread(backend, tuned), target, monkeypatch)
    ran = {kernel_of(variant) for variant in plan.variants.values()}
    assert len(ran & {kernel.name for kernel in tuned}) >= 0.75 * len(tuned) > 0


def test_winograd_stays_exact(monkeypatch):
    """The generators' layers are too small for it to pay."""
    model = random_tilings(monkeypatch, rng_for_test(), 10)
    plan = assert_exact_when_interrupted(model, "cortex-m4", monkeypatch)
    assert all("winograd" in variant.id for variant in plan.variants.values())


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (["push {r4}", "add sp, #4", "sub sp, #4", "pop {r4}"], AssertionError, "not equal"),
        (["mov r5, sp", "adds r5, #2", "ldr r5, [r5]"], RunError, "an unaligned access"),
    ],
    ids=["below sp", "unaligned"],
)
def test_a_kernel_that_breaks_either_rule_is_caught(fault, error, message, monkeypatch):
    write = Rounding.write
    monkeypatch.setattr(
        Rounding, "write", lambda self, f, *rest: (f(*fault), write(self, f, *rest))
    )
    graph = Graph()
    op = layers.conv(np.random.default_rng(0), 8, 8, (3, 3), groups=8)
    graph.add(replace(op, low=-128, high=127), graph.input((1, 12, 12, 8)))
    with pytest.raises(error, match=message):
        assert_exact_when_interrupted(graph.model(), "cortex-m0plus", monkeypatch)
