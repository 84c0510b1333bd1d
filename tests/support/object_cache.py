"""Most of a test's C is the same runtime as another's. Compile each distinct file only once."""

import hashlib
import re
import tempfile
from pathlib import Path

from capsc.ir.errors import CapscError
from capsc.runners import toolchain
from support import ROOT

_CACHE = ROOT / "build/objects"
_LINK_FLAGS = ("-Wl,", "-T", "-l", "-L")
_ONE_MODELS = re.compile(r"[/\\](model(_weights|_self_test)?|probe)\.c$")
_SEARCH_FLAG = r"^-(I|idirafter|isystem|iquote)"
_INCLUDE = re.compile(rb'^[ \t]*#[ \t]*include[ \t]*["<]([^">]+)', re.MULTILINE)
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
    except (CapscError, OSError):
        _build(cpu, compiler, optimization, arguments, program)


def _object(cpu, compiler, optimization, flags, source):
    """Known by the compiler, its flags, and the text of the source and of all that it includes."""
    driver = toolchain.command(cpu, compiler, optimization)
    paths = {flag: Path(re.sub(_SEARCH_FLAG, "", flag)) for flag in flags if "/" in flag}
    folders = {flag: path for flag, path in paths.items() if path.is_dir()}
    text = b"".join(_with_includes(Path(source), folders.values(), set()))
    settings = [Path(driver[0]).stat().st_mtime, *driver, *(f for f in flags if f not in folders)]
    path = _CACHE / f"{hashlib.sha256(repr(settings).encode() + text).hexdigest()}.o"
    if not path.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE) as scratch:
            _build(cpu, compiler, optimization, [*flags, "-c", source], Path(scratch, "new.o"))
            Path(scratch, "new.o").replace(path)
    return path


def _with_includes(path, folders, seen):
    """Every file that an #include might name, under any #if. The compiler's own are left out."""
    yield (text := path.read_bytes())
    for name in _INCLUDE.findall(text):
        for header in (folder / name.decode() for folder in (path.parent, *folders)):
            if header not in seen and header.is_file():
                seen.add(header)
                yield from _with_includes(header, folders, seen)
