"""A board's cycle counter, attached to the emulator.

An inference is up to hundreds of millions of instructions, so the model is C, which zig builds for
this computer on first use. The structures here mirror those of clock.c and its headers.
"""

import ctypes
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import uclib

from capsc.ir.boards import BoardSpec, Cache
from capsc.ir.errors import CapscError
from capsc.runners import toolchain
from capsc.runners.machine import Cost
from capsc.runners.prediction.cores import PIPELINES
from capsc.runners.prediction.instructions import Instruction, describe
from capsc.runners.timing import thumb_size

_REGISTER_COUNT = 16
_Decode = ctypes.CFUNCTYPE(None, c_uint32)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _LineState(ctypes.Structure):
    _fields_ = _fields(c_uint64, "last_use words_held")


class _Cache(ctypes.Structure):
    _fields_ = (
        ("lines", POINTER(_LineState)),
        ("ways", POINTER(c_uint32)),
        *_fields(c_uint32, "set_count way_count words_log2"),
        ("uses", c_uint64),
    )


class _Flash(ctypes.Structure):
    _fields_ = (
        *_fields(POINTER(_Cache), "code_cache data_cache"),
        *_fields(c_uint32, "word_log2 wait_states prefetches code_word data_word prefetched_word"),
        *_fields(c_uint64, "prefetched_at idle_at"),
    )


class _Pipeline(ctypes.Structure):
    _fields_ = (
        *_fields(c_uint32, "refill split_target misprediction dual_issue"),
        ("ready_at", c_uint64 * _REGISTER_COUNT),
        ("second_slot", c_uint64),
    )


class _Counts(ctypes.Structure):
    _fields_ = _fields(c_uint64, "instructions cycles waits")


class _State(ctypes.Structure):
    _fields_ = (
        ("core", _Pipeline),
        ("memory", _Flash),
        *_fields(c_uint32, "flash_start flash_bytes"),
        ("program", POINTER(Instruction)),
        ("decode", _Decode),
        ("read_register", c_void_p),
        *_fields(c_uint32, "tracer first_argument layer_count"),
        ("layers", POINTER(_Counts)),
        *_fields(_Counts, "total at_last_row"),
        ("previous", POINTER(Instruction)),
        ("next_in_line", c_uint32),
    )


class BoardClock:
    """Counts what runs from `flash` while it is attached. The caches start out empty.

    `tracer` is the address of the function that a model of so many `layers` calls after each row.
    """

    def __init__(self, board: BoardSpec, cpu: Any, flash: range, tracer: int, layers: int) -> None:
        self._cpu, self._start, self._pipeline = cpu, flash.start, PIPELINES[board.target]
        self._state = _State(
            core=_Pipeline(
                self._pipeline.refill,
                self._pipeline.split_target,
                self._pipeline.misprediction,
                self._pipeline.dual_issue,
            ),
            memory=_flash_model(board, len(flash)),
            flash_start=flash.start,
            flash_bytes=len(flash),
            program=(Instruction * (len(flash) // 2))(),
            decode=_Decode(self._decode),
            read_register=ctypes.cast(uclib.uc_reg_read, c_void_p),
            tracer=tracer - flash.start,
            first_argument=arm_const.UC_ARM_REG_R0,
            layer_count=layers,
            layers=(_Counts * layers)(),
            previous=ctypes.pointer(Instruction()),
        )

    @property
    def total(self) -> Cost:
        return _cost(self._state.total)

    @property
    def by_layer(self) -> dict[int, Cost]:
        return dict(enumerate(map(_cost, self._state.layers[: self._state.layer_count])))

    @contextmanager
    def attached(self) -> Iterator[None]:
        """Unicorn's Python class takes only Python hooks, so this calls its C function."""
        handle, tick = ctypes.c_size_t(), ctypes.cast(_library().capsc_clock_tick, c_void_p)
        span = c_uint64(self._start), c_uint64(self._start + self._state.flash_bytes - 1)
        hook = unicorn.UC_HOOK_CODE, tick, ctypes.byref(self._state), *span
        if status := uclib.uc_hook_add(self._cpu._uch, ctypes.byref(handle), *hook):
            raise unicorn.UcError(status)
        self._cpu.ctl_flush_tb()
        try:
            yield
        finally:
            uclib.uc_hook_del(self._cpu._uch, handle)
            self._cpu.ctl_flush_tb()

    def _decode(self, offset: int) -> None:
        address = self._start + offset
        code = self._cpu.mem_read(address, thumb_size(self._cpu.mem_read(address, 2)))
        self._state.program[offset // 2] = describe(bytes(code), self._pipeline)


def _cost(counts: _Counts) -> Cost:
    return Cost(counts.instructions, counts.cycles, counts.waits)


def _log2(power_of_two: int) -> int:
    return power_of_two.bit_length() - 1


def _flash_model(board: BoardSpec, size: int) -> _Flash:
    def model(cache: Cache | None) -> Any:
        if cache is None:
            return None
        lines = (_LineState * (size // cache.line_bytes + 1))()
        ways = (c_uint32 * (cache.sets * cache.ways))()
        words = cache.line_bytes // board.flash.read_bytes
        return ctypes.pointer(_Cache(lines, ways, cache.sets, cache.ways, _log2(words)))

    unified, flash = model(board.unified_cache), board.flash
    code, data = unified or model(board.code_cache), unified or model(board.data_cache)
    return _Flash(code, data, _log2(flash.read_bytes), flash.wait_states, flash.prefetch)


@cache
def _library() -> ctypes.CDLL:
    """Always built by zig: $CAPSC_CC may name a cross compiler, and there may be no other."""
    host = toolchain.Cpu(gcc_names=(), bare_metal=False)
    # With no C library to link, zig need not first build its own, which takes several seconds.
    flags = ["-shared", "-fPIC", *(["-nostdlib"] if sys.platform == "linux" else [])]
    with tempfile.TemporaryDirectory(prefix="capsc-", ignore_cleanup_errors=True) as scratch:
        path = Path(scratch, "clock.dll" if sys.platform == "win32" else "clock.so")
        source = Path(__file__).with_name("clock.c")
        toolchain.build(host, toolchain.ZIG, "-O2", [*flags, source], path)
        try:
            return ctypes.CDLL(str(path))
        except OSError as error:
            raise CapscError(
                f"The timing model cannot be loaded: {error}.",
                "Set TMPDIR to a folder from which programs may run.",
            ) from None
