"""What a device needs from whatever executes the code: a process, an emulator or a board."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import TypeVar

from capsc.ir.boards import BoardSpec
from capsc.ir.errors import CapscError
from capsc.runners.manifest import state_bytes
from capsc.runners.program import Program

OnRow = Callable[[int, int], None]
"""Called with (layer, row) while a traced program stands just after that row."""
ARENA_PAINT = b"\x5a"
"""What the arena holds before the first run. A model must not count on zeros."""
PAINT = b"\xa5"
"""What the stack and the rest of RAM hold, so that a write shows."""
_STOP_SECONDS = 0.05
Result = TypeVar("Result")


class RunError(CapscError):
    """The model's code crashed, hung or wrote where it must not."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            cause,
            "If the folder was edited, compile the model again. Otherwise this is a fault in "
            "capsc or in the C compiler: please report it.",
        )


@dataclass(frozen=True)
class Cost:
    """Each figure is None on a machine that cannot give it."""

    instructions: int | None = None
    cycles: int | None = None
    waits: int | None = None
    """Those of the cycles in which a board's core waits for its flash."""


@dataclass(frozen=True)
class Footprint:
    """Bytes in the linked image. `flash` includes `code`, and `static_ram` the arena."""

    flash: int
    code: int
    static_ram: int


@dataclass(frozen=True)
class Measurement:
    total: Cost
    by_layer: dict[int, Cost]
    """Empty unless the program is traced."""
    stack: int | None


class Machine(ABC):
    """One loaded program. Addresses are in any flat space of the machine's choosing."""

    footprint: Footprint | None = None

    @abstractmethod
    def locate(self, port: int) -> int:
        """The address of an input's or an output's buffer, or of the state, in that order."""

    @abstractmethod
    def write(self, address: int, data: bytes) -> None: ...

    @abstractmethod
    def read(self, address: int, size: int) -> bytes: ...

    @abstractmethod
    def run(self, on_row: OnRow | None = None) -> None:
        """One inference. Raises RunError unless it ends well."""

    def measure(self) -> Measurement | None:
        """One inference, counted; or None, and no run, if this machine counts nothing."""
        return None

    def predict(self, board: BoardSpec) -> Measurement | None:
        """As `measure`, with the cycles that `board` would take from empty caches."""
        return None

    @abstractmethod
    def close(self) -> None: ...


def check_status(status: int) -> None:
    if status:
        status = (status + 2**31) % 2**32 - 2**31
        why = ": the kernel library refuses a layer, or wants more scratch" * (status == -2)
        raise RunError(f"The model's run function returned {status}{why}.")


def state_span(machine: Machine, program: Program) -> range:
    """Where the state lies. Empty for a model that has none."""
    size = state_bytes(program.manifest)
    start = machine.locate(len(program.ports)) if size else 0
    return range(start, start + size)


class Surroundings:
    """The RAM on both sides of the arena, which no run may change, but for the state."""

    def __init__(self, machine: Machine, program: Program, ram: range) -> None:
        start = machine.locate(0) - program.manifest["inputs"][0]["offset"]
        self._read, self._ram = machine.read, ram
        self._arena = range(start, start + program.manifest["arena_bytes"])
        self._state = state_span(machine, program)
        self._untouched = self._contents()

    def check(self) -> None:
        sides = "before the start", "past the end"
        for side, now, before in zip(sides, self._contents(), self._untouched, strict=True):
            if now != before:
                gap = next(at for at, byte in enumerate(now) if byte != before[at])
                raise RunError(f"The model wrote to byte {gap + 1} {side} of its arena.")

    def _contents(self) -> tuple[bytes, bytes]:
        """RAM below the arena and above it, each starting with its nearest byte."""
        below = self._without_state(self._ram.start, self._arena.start)[::-1]
        return below, self._without_state(self._arena.stop, self._ram.stop)

    def _without_state(self, start: int, stop: int) -> bytes:
        data, state = self._read(start, stop - start), self._state
        if not state or not start <= state.start < stop:
            return data
        return data[: state.start - start] + bytes(len(state)) + data[state.stop - start :]


def supervise(work: Callable[[], Result], seconds: float, stop: Callable[[], None]) -> Result:
    """Do `work` on another thread, and call `stop` after `seconds` or at Ctrl-C."""
    with ThreadPoolExecutor(1) as executor:
        future = executor.submit(work)
        try:
            return future.result(seconds)
        except TimeoutError:
            raise RunError(f"The model was still running after {seconds:.3g} s.") from None
        finally:
            while not future.done():
                stop()
                wait([future], _STOP_SECONDS)
