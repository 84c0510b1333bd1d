"""Runs a model on the simulated cluster."""

import re
from pathlib import Path

from capsc.ir.errors import CapscError
from capsc.ir.targets import Cluster
from capsc.runners.image import Image, read_image
from capsc.runners.machine import Cost, Measurement, RunError
from capsc.runners.manifest import Manifest, state_bytes
from capsc.runners.program import Program
from capsc.runners.pulp.simulator import simulator
from capsc.runners.served import ServedMachine
from capsc.runners.toolchain import Cpu

SHIM = Path(__file__).parent / "shim"
CPU = Cpu(
    gcc_names=(),
    gcc_flags=("-march=rv32imc", "-misa-spec=2.2", "-mabi=ilp32"),
    zig_flags=("--target=riscv32-freestanding-none", "-mcpu=generic_rv32+m+c+zicsr"),
)

_L2_BASE = 0x1C00_0000
_SET_ARENA, _COUNT = 5, 6
"""The commands that the simulator adds to those of harness/server.h."""
_SLOWDOWN = 30
"""The time limit is multiplied by this, since RTL simulation is far slower than emulation."""


def link_with_shim(program: Program, scratch: Path) -> Image:
    harness: list[str | Path] = [SHIM / "pmsis.c", f"-I{SHIM}", f"-T{SHIM / 'link.ld'}"]
    harness += [f"-DNUM_CORES={program.manifest.get('cores', 1)}", "-Wl,--gc-sections"]
    return read_image(program.link(scratch, harness))


class ClusterMachine(ServedMachine):
    """The other end of cluster/main.cpp. Instructions are those of all cores together."""

    def __init__(self, chip: Cluster, program: Program, scratch: Path) -> None:
        manifest, command = program.manifest, simulator()
        self._image = image = link_with_shim(program, scratch)
        self.footprint = image.footprint
        if (size := image.symbols["l2_end"] - _L2_BASE) > chip.l2_bytes:
            raise CapscError(
                f"The linked program takes {size:,} bytes, and L2 has {chip.l2_bytes:,}.",
                "Make the model smaller, or choose a chip with more L2.",
            )
        writable = _writable(image, manifest)
        data = image.symbols["data_start"], image.symbols["controller_stack_top"]
        arguments = map(str, (chip.l1_bytes, chip.l2_bytes, *data, len(writable)))
        super().__init__([command, *arguments], scratch, program.time_limit * _SLOWDOWN)
        try:
            for address, contents in image.contents.items():
                self.write(address, contents)
            self._ask(_SET_ARENA, self.locate(0) - manifest["inputs"][0]["offset"] + writable.start)
        except BaseException:
            self.close()
            raise

    def measure(self) -> Measurement:
        start, by_layer = self._ask(_COUNT), dict[int, Cost]()
        last = start

        def on_row(layer: int, _row: int) -> None:
            nonlocal last
            before, last = last, self._ask(_COUNT)
            by_layer[layer] = _between(before, last, by_layer.get(layer, Cost()))

        self.run(on_row)
        end = self._ask(_COUNT)
        *_, stack_bytes = end
        return Measurement(_between(start, end, Cost()), by_layer, stack_bytes)

    def _explain_exit(self, status: int, log: str) -> RunError:
        def function(match: re.Match[str]) -> str:
            return f"{self._image.function_at(int(match[1], 16))}()"

        cause = re.sub(r"pc (0x\w+)", function, log) or f"exit status {status}"
        return RunError(f"The model failed on the simulated cluster: {cause}.")


def _writable(image: Image, manifest: Manifest) -> range:
    """The span of L2 that holds the arena and any state, in bytes from the start of the arena."""
    arena, name = range(manifest["arena_bytes"]), manifest["name"]
    if not (size := state_bytes(manifest)):
        return arena
    start = image.symbols[f"{name}_own_state"] - image.symbols[f"{name}_arena"]
    return range(min(start, 0), max(start + size, arena.stop))


def _between(start: tuple[int, ...], end: tuple[int, ...], earlier: Cost) -> Cost:
    """`earlier` plus the cost between two answers to _COUNT, whose counters wrap at 32 bits."""
    instructions, cycles = ((end[n] - start[n]) % 2**32 for n in (1, 2))
    return Cost(instructions + (earlier.instructions or 0), cycles + (earlier.cycles or 0))
