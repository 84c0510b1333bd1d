"""Straight-line code over values that are loaded once, with registers chosen afterwards."""

import re
from collections import deque
from collections.abc import Sequence

from capsc.backends.arm.thumb import Function


class Block:
    """Instructions name a value as {name}. It holds a register from its load to its last use.

    Loads go as early as there are registers for them, and in runs, since each after the first of
    a run then takes one cycle rather than two.
    """

    def __init__(self) -> None:
        self._instructions: list[str] = []
        self._sources: dict[str, tuple[str, int]] = {}

    def __call__(self, *instructions: str) -> None:
        self._instructions += instructions

    def value(self, source: str, floats: bool = True) -> str:
        """The value that the instruction `source` puts in {}.

        One that does not float is loaded after all the instructions so far.
        """
        name = f"v{len(self._sources)}"
        self._sources[name] = source, 0 if floats else len(self._instructions)
        return f"{{{name}}}"

    def write(self, f: Function, spare: Sequence[str], dual_issue: bool = False) -> bool:
        """False if the spare registers are too few.

        For a core with `dual_issue`, a load follows each instruction that leaves it a register.
        """
        uses = [re.findall(r"{(\w+)}", instruction) for instruction in self._instructions]
        last = {name: index for index, names in enumerate(uses) for name in names}
        waiting, free, held = deque(last), list(spare), dict[str, str]()
        for index, (instruction, names) in enumerate(zip(self._instructions, uses, strict=True)):
            if not held.keys() >= set(names):
                run = []
                while waiting and free and self._sources[waiting[0]][1] <= index:
                    name = waiting.popleft()
                    held[name] = free.pop(0)
                    run.append(self._sources[name][0].format(held[name]))
                if not held.keys() >= set(names):
                    return False
                f(*sorted(run, key=lambda line: not line.startswith("ldr")))
            f(instruction.format_map(held))
            free += [held.pop(name) for name in dict.fromkeys(names) if last[name] == index]
            if dual_issue and waiting and free and self._sources[waiting[0]][1] <= index:
                name = waiting.popleft()
                held[name] = free.pop(0)
                f(self._sources[name][0].format(held[name]))
        return True
