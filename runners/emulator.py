"""Runs a model's real target code in Unicorn.

Flash is read-only, the stack has a mapping of its own, and the rest of RAM is compared after every
run, so a write anywhere but the arena and the stack is an error.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import unicorn
from unicorn import arm_const, riscv_const

from capsc.ir.boards import BoardSpec
from capsc.runners import timing
from capsc.runners.image import FLASH, GUARD_BYTES, RAM, link_image
from capsc.runners.machine import (
    PAINT,
    Cost,
    Machine,
    Measurement,
    OnRow,
    RunError,
    Surroundings,
    check_status,
    supervise,
)
from capsc.runners.prediction import BoardClock
from capsc.runners.program import Program

_PAGE = 4096
_STACK, _STACK_BYTES = RAM + 0x1000_0000, 256 * 1024
_EXIT = FLASH - _PAGE
"""The return address of every call; the emulator stops there."""
_DATA = unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE
_HOOKED_SLOWDOWN = 10
"""The time limit is multiplied by this while a hook runs for every basic block or instruction."""


@dataclass(frozen=True)
class Architecture:
    """An instruction set, in Unicorn's constants."""

    family: int
    mode: int
    program_counter: int
    stack_pointer: int
    link_register: int
    arguments: tuple[int, int]
    code_tag: int
    """The low bit of a code address."""
    count: Callable[[bytes], int]
    """Counts the instructions in a piece of machine code."""


THUMB = Architecture(
    unicorn.UC_ARCH_ARM,
    unicorn.UC_MODE_THUMB,  # UC_MODE_MCLASS would make every core a Cortex-M33
    arm_const.UC_ARM_REG_PC,
    arm_const.UC_ARM_REG_SP,
    arm_const.UC_ARM_REG_LR,
    (arm_const.UC_ARM_REG_R0, arm_const.UC_ARM_REG_R1),
    code_tag=1,
    count=timing.count_thumb,
)
RISCV32 = Architecture(
    unicorn.UC_ARCH_RISCV,
    unicorn.UC_MODE_RISCV32,
    riscv_const.UC_RISCV_REG_PC,
    riscv_const.UC_RISCV_REG_SP,
    riscv_const.UC_RISCV_REG_RA,
    (riscv_const.UC_RISCV_REG_A0, riscv_const.UC_RISCV_REG_A1),
    code_tag=0,
    count=timing.count_riscv,
)


@dataclass(frozen=True)
class Core:
    architecture: Architecture
    model: int
    cycle_model: timing.Timing | None = None


Blocks = Counter[tuple[int, int, bool]]
"""How often each basic block ran: (address, size, whether a taken branch led to it)."""


class EmulatedMachine(Machine):
    def __init__(self, core: Core, program: Program, scratch: Path) -> None:
        self._image = link_image(program, scratch)
        self.footprint = self._image.footprint
        self._core, self._architecture, self._program = core, core.architecture, program
        self._cpu: Any = unicorn.Uc(core.architecture.family, core.architecture.mode)
        self._cpu.ctl_set_cpu_model(core.model)
        self._surroundings = Surroundings(self, program, range(RAM, self._map_memory()))

    def locate(self, port: int) -> int:
        return self._call("capsc_probe_port", self._program.time_limit, port)

    def write(self, address: int, data: bytes) -> None:
        self._cpu.mem_write(address, data)

    def read(self, address: int, size: int) -> bytes:
        return bytes(self._cpu.mem_read(address, size))

    def run(self, on_row: OnRow | None = None) -> None:
        if on_row is None:
            return self._infer(self._program.time_limit)

        def on_block(*_: object) -> None:
            on_row(*map(self._cpu.reg_read, self._architecture.arguments))

        tracer = self._image.functions["capsc_probe_row"].start
        with self._block_hook(on_block, begin=tracer, end=tracer):
            self._infer(self._program.time_limit)

    def measure(self) -> Measurement:
        tracer = self._image.functions["capsc_probe_row"].start
        layers: dict[int, Blocks] = defaultdict(Blocks)
        pending, next_address = Blocks(), 0

        def on_block(cpu: Any, address: int, size: int, _: object) -> None:
            nonlocal next_address
            if address == tracer:
                layers[cpu.reg_read(self._architecture.arguments[0])].update(pending)
                pending.clear()
            else:
                pending[address, size, address != next_address] += 1
            next_address = address + size

        stack = self._infer_counted(self._block_hook(on_block))
        by_layer = {layer: self._cost(blocks) for layer, blocks in layers.items()}
        return Measurement(self._cost(sum(layers.values(), pending)), by_layer, stack)

    def predict(self, board: BoardSpec) -> Measurement:
        flash = range(FLASH, _whole_pages(self._image.end(FLASH, RAM)))
        tracer = self._image.functions["capsc_probe_row"].start
        layers = len(self._program.manifest["layers"]) if self._program.traced else 0
        clock = BoardClock(board, self._cpu, flash, tracer, layers)
        stack = self._infer_counted(clock.attached())
        return Measurement(clock.total, clock.by_layer, stack)

    def close(self) -> None:
        del self._cpu

    def _map_memory(self) -> int:
        """Load the image, and return the end of RAM."""
        flash_end = _whole_pages(self._image.end(FLASH, RAM))
        ram_end = _whole_pages(self._image.end(RAM, _STACK) + GUARD_BYTES)
        self._cpu.mem_map(_EXIT, flash_end - _EXIT, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        self._cpu.mem_map(RAM, ram_end - RAM, _DATA)
        self._cpu.mem_map(_STACK, _STACK_BYTES, _DATA)
        self.write(RAM, PAINT * (ram_end - RAM))
        for address, contents in self._image.contents.items():
            self.write(address, contents)
        return ram_end

    def _infer(self, time_limit: float) -> None:
        check_status(self._call("capsc_probe_run", time_limit))
        self._surroundings.check()

    def _infer_counted(self, counting: AbstractContextManager[None]) -> int:
        """One inference under a hook. Returns the bytes of stack that it took."""
        self.write(_STACK, PAINT * _STACK_BYTES)
        with counting:
            self._infer(self._program.time_limit * _HOOKED_SLOWDOWN)
        return len(self.read(_STACK, _STACK_BYTES).lstrip(PAINT))

    def _call(self, function: str, time_limit: float, argument: int = 0) -> int:
        cpu, architecture = self._cpu, self._architecture
        cpu.reg_write(architecture.stack_pointer, _STACK + _STACK_BYTES)
        cpu.reg_write(architecture.link_register, _EXIT | architecture.code_tag)
        cpu.reg_write(architecture.arguments[0], argument)
        try:
            entry = self._image.symbols[function]
            supervise(lambda: cpu.emu_start(entry, _EXIT), time_limit, cpu.emu_stop)
        except unicorn.UcError as error:
            raise self._crash(str(error)) from None
        if cpu.reg_read(architecture.program_counter) != _EXIT:
            raise self._crash("the core halted")
        return int(cpu.reg_read(architecture.arguments[0]))

    def _crash(self, reason: str) -> RunError:
        function = self._image.function_at(self._cpu.reg_read(self._architecture.program_counter))
        target = self._program.manifest["target"]
        return RunError(f"The model crashed on the emulated {target}, in {function}(): {reason}.")

    @contextmanager
    def _block_hook(self, callback: Callable[..., None], **span: int) -> Iterator[None]:
        """Hooks are compiled into the translated code, so it is dropped at each change."""
        hook = self._cpu.hook_add(unicorn.UC_HOOK_BLOCK, callback, **span)
        self._cpu.ctl_flush_tb()
        try:
            yield
        finally:
            self._cpu.hook_del(hook)
            self._cpu.ctl_flush_tb()

    def _cost(self, blocks: Blocks) -> Cost:
        model = self._core.cycle_model
        instructions = cycles = 0
        for (address, size, branched), times in blocks.items():
            code = self.read(address, size)
            instructions += times * self._architecture.count(code)
            if model:
                cycles += times * (model.block_cycles(code) + branched * model.refill_cycles)
        return Cost(instructions, cycles if model else None)


def _whole_pages(address: int) -> int:
    return -(-address // _PAGE) * _PAGE
