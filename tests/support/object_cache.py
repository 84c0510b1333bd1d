"""Most of a test's C is the same runtime as another's. Compile each distinct file only once."""

import hashlib
import re
import subprocess
import tempfile
from pathlib import Path

from capsc.ir.errors import CapscError
from capsc.runners import toolchain
from support import ROOT

_CACHE = ROOT / "build/objects"
_LINK_FLAGS = ("-Wl,", "-T", "-l", "-L")
_ONE_MODELS = re.compile(r"[/\\](model(_weights|_self_test)?|probe)\.c$")
_build = toolchain.build


def build(cpu, compiler, optimization, arguments, program):
    """As `toolchain.build`. If anything fails, that function runs on the sources, and says why."""
    words = list(map(str, arguments))
    sources = [word for word in words if word.endswith(".c") and not _ONE_MODELS.search(word)]
    flags = [w for w in words if not w.endswith((".c", ".S")) and not w.startswith(_LINK_FLAGS)]
    try:
        objects = {
            source: _object(cpu, compiler, optimization, flags, source) for source in sources
        }
        _build(cpu, compiler, optimization, [objects.get(word, word) for word in words], program)
    except (CapscError, subprocess.CalledProcessError):
        _build(cpu, compiler, optimization, arguments, program)


def _object(cpu, compiler, optimization, flags, source):
    """Known by the compiler, its flags and the preprocessed text, in which no path is left."""
    driver = toolchain.command(cpu, compiler, optimization)
    preprocess = [*driver, *flags, "-E", "-P", source]
    text = subprocess.run(preprocess, check=True, capture_output=True).stdout
    settings = [Path(driver[0]).stat().st_mtime, *driver, *(f for f in flags if "/" not in f)]
    path = _CACHE / f"{hashlib.sha256(repr(settings).encode() + text).hexdigest()}.o"
    if not path.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
            _build(cpu, compiler, optimization, [*flags, "-c", source], Path(scratch, "new.o"))
            Path(scratch, "new.o").replace(path)
    return path
