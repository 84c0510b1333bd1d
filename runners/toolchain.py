"""Finding a C compiler for a processor, and calling it."""

import importlib.util
import os
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from capsc.ir.errors import CapscError

HARNESS = Path(__file__).parent / "harness"
COMPILER_VARIABLE = "CAPSC_CC"
ZIG = "zig"
_MESSAGE_LINES = 20


@dataclass(frozen=True)
class Cpu:
    """How each compiler is told to build for one processor."""

    gcc_names: tuple[str, ...]
    gcc_flags: tuple[str, ...] = ()
    zig_flags: tuple[str, ...] = ()
    bare_metal: bool = True


def choose_compiler(cpu: Cpu, wanted: str | None = None) -> str:
    """`wanted`, else $CAPSC_CC, else the processor's gcc if it is on PATH, else zig."""
    installed = next((name for name in cpu.gcc_names if shutil.which(name)), ZIG)
    return wanted or os.environ.get(COMPILER_VARIABLE) or installed


def command(cpu: Cpu, compiler: str, optimization: str) -> list[str]:
    """The compiler's program, with the flags for that processor."""
    return _zig(cpu, optimization) if compiler == ZIG else [*_gcc(cpu, compiler), optimization]


def build(
    cpu: Cpu, compiler: str, optimization: str, arguments: Sequence[str | Path], program: Path
) -> None:
    """Compile and link `program`. `arguments` are the sources and any further flags."""
    driver = command(cpu, compiler, optimization)
    libraries = _missing_libc(driver) if cpu.bare_metal and compiler != ZIG else []
    # zig keeps a copy of every object; this puts them where the program itself is thrown away.
    environment = os.environ | {"ZIG_LOCAL_CACHE_DIR": str(program.parent / "cache")}
    result = subprocess.run(
        [*driver, *arguments, *libraries, "-o", program],
        capture_output=True,
        text=True,
        errors="replace",
        env=environment,
    )
    if result.returncode:
        message = "\n".join(result.stderr.strip().splitlines()[:_MESSAGE_LINES])
        raise CapscError(
            f"{compiler} cannot build the model:\n{message}",
            "If the folder was edited, compile the model again. "
            f"To try another compiler, set {COMPILER_VARIABLE} to its name or to '{ZIG}'.",
        )


def _gcc(cpu: Cpu, name: str) -> list[str]:
    path = shutil.which(name)
    if path is None:
        raise CapscError(
            f"The C compiler '{name}' is not on PATH.",
            f"Install it, or set {COMPILER_VARIABLE}={ZIG} to use the one that comes with capsc.",
        )
    return [path, *cpu.gcc_flags, *(["-nostartfiles"] if cpu.bare_metal else [])]


def _zig(cpu: Cpu, optimization: str) -> list[str]:
    package = importlib.util.find_spec("ziglang")
    path = package and package.origin and shutil.which(ZIG, path=Path(package.origin).parent)
    if not path:
        raise CapscError(
            "There is no C compiler for this target.",
            f"Put {cpu.gcc_names[0]} on PATH, or run: pip install ziglang"
            if cpu.gcc_names
            else "Run: pip install ziglang",
        )
    # zig reads -O as one of its own build modes, so the real level goes straight to clang.
    plain_clang = ["-O2", "-Xclang", optimization, "-fomit-frame-pointer"]
    bare = ["-fno-unwind-tables", "-fno-asynchronous-unwind-tables"] if cpu.bare_metal else []
    return [path, "cc", *cpu.zig_flags, *plain_clang, *bare]


def _missing_libc(driver: list[str]) -> list[str | Path]:
    """What stands in for libc under a bare-metal gcc that has none. zig brings its own."""
    found = subprocess.run([*driver, "-print-file-name=libc.a"], capture_output=True, text=True)
    if Path(found.stdout.strip()).is_absolute():
        return []
    return ["-ffreestanding", "-nostdlib", HARNESS / "memory.c", "-lgcc"]
