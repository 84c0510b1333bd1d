"""For each target, how its code is built and what executes it."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from unicorn import arm_const, riscv_const

from capsc.ir.targets import TARGETS, find_target
from capsc.runners import pulp, timing
from capsc.runners.device import Boot, Device
from capsc.runners.emulator import RISCV32, THUMB, Core, EmulatedMachine
from capsc.runners.host import HostMachine
from capsc.runners.image import Image, link_image
from capsc.runners.libraries import find_library
from capsc.runners.manifest import Manifest
from capsc.runners.program import Program
from capsc.runners.qemu_machine import QemuMachine
from capsc.runners.toolchain import Cpu, choose_compiler

# Far more than an unoptimised Armv6-M build needs on a busy computer.
_BASE_SECONDS, _SECONDS_PER_MAC = 20, 1e-5


@dataclass(frozen=True)
class Platform:
    cpu: Cpu
    boot: Boot
    link: Callable[[Program, Path], Image] = link_image


def _cortex_m(
    name: str, model: int, fpu: str | None = None, cycle_model: timing.Timing | None = None
) -> Platform:
    floats = ("-mfloat-abi=hard", f"-mfpu={fpu}") if fpu else ()
    dsp = "+dsp" if fpu else ""  # an option of the Cortex-M33, which zig leaves off
    cpu = Cpu(
        gcc_names=("arm-none-eabi-gcc",),
        gcc_flags=(f"-mcpu={name}", "-mthumb", *floats),
        zig_flags=("--target=thumb-freestanding-eabi", f"-mcpu={name.replace('-', '_')}{dsp}"),
    )
    return Platform(cpu, partial(EmulatedMachine, Core(THUMB, model, cycle_model)))


def _helium(name: str, gcc_flag: str) -> Platform:
    """QEMU's Cortex-M55 runs the code of any such core: they share one instruction set."""
    cpu = Cpu(
        gcc_names=("arm-none-eabi-gcc",),
        gcc_flags=(gcc_flag, "-mthumb", "-mfloat-abi=hard"),
        zig_flags=("--target=thumb-freestanding-eabihf", f"-mcpu={name.replace('-', '_')}+mve"),
    )
    return Platform(cpu, QemuMachine)


_RV32IMC = Cpu(
    gcc_names=(
        "riscv32-unknown-elf-gcc",
        "riscv64-unknown-elf-gcc",
        "riscv-none-elf-gcc",
        "riscv32-esp-elf-gcc",
    ),
    gcc_flags=("-march=rv32imc", "-mabi=ilp32"),
    zig_flags=("--target=riscv32-freestanding-none", "-mcpu=generic_rv32+m+c"),
)

PLATFORMS = {
    "host": Platform(Cpu(("cc", "gcc", "clang"), bare_metal=False), HostMachine),
    "cortex-m0plus": _cortex_m("cortex-m0plus", arm_const.UC_CPU_ARM_CORTEX_M0),
    "cortex-m3": _cortex_m("cortex-m3", arm_const.UC_CPU_ARM_CORTEX_M3),
    "cortex-m4": _cortex_m(
        "cortex-m4", arm_const.UC_CPU_ARM_CORTEX_M4, "fpv4-sp-d16", timing.CORTEX_M4
    ),
    "cortex-m7": _cortex_m("cortex-m7", arm_const.UC_CPU_ARM_CORTEX_M7, "fpv5-sp-d16"),
    "cortex-m33": _cortex_m("cortex-m33", arm_const.UC_CPU_ARM_CORTEX_M33, "fpv5-sp-d16"),
    "cortex-m55": _helium("cortex-m55", "-mcpu=cortex-m55"),
    "cortex-m85": _helium("cortex-m85", "-march=armv8.1-m.main+mve.fp"),  # gcc 12 lacks the name
    "rv32imc": Platform(
        _RV32IMC, partial(EmulatedMachine, Core(RISCV32, riscv_const.UC_CPU_RISCV32_SIFIVE_E31))
    ),
    **{
        name: Platform(pulp.CPU, partial(pulp.ClusterMachine, target.cluster), pulp.link_with_shim)
        for name, target in TARGETS.items()
        if target.cluster
    },
}


def load(
    folder: Path,
    manifest: Manifest,
    *,
    compiler: str | None = None,
    optimization: str = "-O3",
    flags: Sequence[str] = (),
    library: Path | None = None,
    time_limit: float | None = None,
) -> Device:
    """A device for the build in `folder`.

    `compiler` is "zig" or a gcc-like command. `library` is the folder of the kernel library that
    the build calls. `time_limit` is in seconds for one inference, and by default grows with the
    model.
    """
    platform = PLATFORMS[find_target(manifest["target"]).name]
    program = Program(
        folder,
        manifest,
        platform.cpu,
        choose_compiler(platform.cpu, compiler),
        optimization,
        tuple(flags),
        find_library(manifest.get("kernels", "native"), library, folder),
        time_limit or _BASE_SECONDS + _SECONDS_PER_MAC * manifest["macs"],
    )
    return Device(program, platform.boot)


def linked_size(folder: Path, manifest: Manifest, library: Path | None = None) -> int:
    """The bytes of flash that the model takes. This needs a C compiler, but no simulator."""
    program = load(folder, manifest, library=library).program
    with tempfile.TemporaryDirectory(prefix="capsc-") as scratch:
        return PLATFORMS[manifest["target"]].link(program, Path(scratch)).footprint.flash
