"""Runs Helium code on QEMU's Cortex-M55 board, and counts its instructions exactly.

The MPU makes flash read-only and leaves all but the model's RAM and stack unmapped. The RAM round
the arena is compared after every run.
"""

from collections import Counter
from pathlib import Path

from capsc.ir.errors import CapscError
from capsc.runners import qemu
from capsc.runners.image import read_image
from capsc.runners.machine import PAINT, Cost, Measurement, OnRow, RunError, Surroundings
from capsc.runners.program import Program
from capsc.runners.served import ServedMachine
from capsc.runners.toolchain import HARNESS

_BOARD = "mps3-an547"
_OPTIONS = ("-semihosting-config", "enable=on,target=native", "-icount", "shift=7")
"""With -icount, the clock advances by a fixed time for each instruction, and counts them."""
_FAULTS = {
    1 << 0: "a jump to memory that holds no code",
    1 << 1: "an access to memory that is not its own, or a write to flash",
    1 << 16: "an undefined instruction",
    1 << 24: "an unaligned access",
}
"""Bits of the Configurable Fault Status Register."""


class QemuMachine(ServedMachine):
    """The other end of harness/an547.c."""

    def __init__(self, program: Program, scratch: Path) -> None:
        self._target = program.manifest["target"]
        emulator = qemu.find_qemu(f"Running {self._target} code")
        sources = [HARNESS / "an547.c", HARNESS / "an547_start.S"]
        path = program.link(scratch, [*sources, "-Wl,--gc-sections", f"-T{HARNESS / 'an547.ld'}"])
        self._image = read_image(path)
        self.footprint = self._image.footprint
        self._stack, ram = self._region("capsc_stack"), self._region("capsc_ram")
        command = qemu.command(emulator, _BOARD, path, *_OPTIONS)
        super().__init__(command, scratch, program.time_limit)
        try:
            self.write(ram.start, PAINT * len(ram))
            for address, contents in self._image.contents.items():
                if address in ram:
                    self.write(address, contents)
            self._surroundings = Surroundings(self, program, ram)
        except BaseException:
            self.close()
            raise

    def measure(self) -> Measurement:
        self.write(self._stack.start, PAINT * len(self._stack))
        counts = self._infer(None)
        stack = len(self.read(self._stack.start, len(self._stack)).lstrip(PAINT))
        by_layer = {layer: Cost(count) for layer, count in counts.items() if layer is not None}
        return Measurement(Cost(counts.total()), by_layer, stack)

    def _infer(self, on_row: OnRow | None) -> Counter[int | None]:
        counts = super()._infer(on_row)
        self._surroundings.check()
        return counts

    def _region(self, name: str) -> range:
        return range(self._image.symbols[name], self._image.symbols[f"{name}_end"])

    def _explain_exit(self, status: int, log: str) -> CapscError:
        return qemu.failure(_BOARD, status, log)

    def _explain_fault(self, address: int, cause: int) -> RunError:
        reason = next((text for bit, text in _FAULTS.items() if cause & bit), f"CFSR {cause:#x}")
        function = self._image.function_at(address)
        return RunError(
            f"The model crashed on the emulated {self._target}, in {function}(): {reason}."
        )
