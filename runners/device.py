"""A compiled model, ready to run on its target."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Self

from capsc.ir.boards import BoardSpec
from capsc.ir.errors import UsageError
from capsc.runners.machine import ARENA_PAINT, Cost, Footprint, Machine, Measurement, state_span
from capsc.runners.manifest import layer_outputs, port_bytes, state_bytes
from capsc.runners.program import Program

Boot = Callable[[Program, Path], Machine]
"""Builds a program in a scratch folder, and loads it."""


@dataclass(frozen=True)
class Profile:
    """One inference. A figure is None where the target's machine cannot give it."""

    outputs: list[bytes]
    total: Cost
    layers: list[Cost]
    stack: int | None
    footprint: Footprint | None


class Device:
    """Inputs and outputs are the raw C buffers, in the order of model.json.

    Each of the plain and the traced program is built when it is first needed. Use a device from
    one thread at a time, in a `with` block.
    """

    def __init__(self, program: Program, boot: Boot) -> None:
        self.program = program
        self._boot = boot
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    @property
    def footprint(self) -> Footprint | None:
        return self._plain.machine.footprint

    def run(self, inputs: Sequence[bytes]) -> list[bytes]:
        self._plain.feed(inputs).run()
        return self._plain.outputs()

    @contextmanager
    def running(self, samples: Sequence[Sequence[bytes]]) -> Iterator[Iterator[list[bytes]]]:
        """The outputs of the samples, which run in order."""
        yield map(self.run, samples)

    def reset(self) -> None:
        """Set the state to real zeros, if the model has one."""
        if state_bytes(self.program.manifest):
            self._plain.machine.locate(len(self.program.ports) + 1)

    def replay(self, steps: Sequence[Sequence[bytes]]) -> None:
        """Bring any state to where those steps leave it, from reset."""
        self.reset()
        for inputs in steps:
            self.run(inputs)

    def trace(self, inputs: Sequence[bytes]) -> list[bytes]:
        """Every output of every layer, in order, put together from its rows.

        Rows that were not computed are zeros. The state stays as it is.
        """
        layers = [
            [(each, [bytes(each["row_bytes"])] * each["rows"]) for each in layer_outputs(layer)]
            for layer in self.program.manifest["layers"]
        ]
        machine = self._traced.feed(inputs)
        if state_bytes(self.program.manifest):
            self._traced.state = self._plain.state

        def on_row(layer: int, step: int) -> None:
            for buffer, rows in layers[layer]:
                row = min(step, buffer["rows"] - 1)  # a global pool makes its row in many steps
                offset = buffer["offset"] + row % buffer["rows_held"] * buffer["row_bytes"]
                rows[row] = machine.read(self._traced.arena + offset, buffer["row_bytes"])

        machine.run(on_row)
        return [b"".join(rows) for outputs in layers for _, rows in outputs]

    def profile(
        self, inputs: Sequence[bytes], by_layer: bool = True, board: BoardSpec | None = None
    ) -> Profile:
        """The totals are the plain program's; the traced one says how the layers share them.

        With a board, which must have the target's core, the cycles are those predicted for it.
        """

        def measure(loaded: _Loaded) -> Measurement | None:
            machine = loaded.feed(inputs)
            return machine.predict(board) if board else machine.measure()

        count = len(self.program.manifest["layers"]) if by_layer else 0
        state = self._plain.state
        plain = measure(self._plain)
        if plain is None:
            return Profile(self.run(inputs), Cost(), [Cost()] * count, None, self.footprint)
        traced = None
        if count:
            self._traced.state = state
            traced = measure(self._traced)
        costs = [traced.by_layer.get(layer, Cost()) for layer in range(count)] if traced else []
        instructions = _share(plain.total.instructions, [cost.instructions for cost in costs])
        cycles = _share(plain.total.cycles, [cost.cycles for cost in costs])
        waits = _share(plain.total.waits, [cost.waits for cost in costs])
        layers = list(map(Cost, instructions, cycles, waits))
        return Profile(self._plain.outputs(), plain.total, layers, plain.stack, self.footprint)

    @cached_property
    def _plain(self) -> "_Loaded":
        return self._load(self.program)

    @cached_property
    def _traced(self) -> "_Loaded":
        return self._load(replace(self.program, traced=True))

    def _load(self, program: Program) -> "_Loaded":
        scratch = tempfile.mkdtemp(prefix="capsc-")
        self._resources.callback(shutil.rmtree, scratch, ignore_errors=True)
        machine = self._boot(program, Path(scratch))
        self._resources.callback(machine.close)
        return _Loaded(machine, program)


class _Loaded:
    """A machine, and where the model's buffers lie in it."""

    def __init__(self, machine: Machine, program: Program) -> None:
        self.machine = machine
        manifest = program.manifest
        ports = [
            (machine.locate(index), port_bytes(port)) for index, port in enumerate(program.ports)
        ]
        split = len(manifest["inputs"])
        self._inputs, self._outputs = ports[:split], ports[split:]
        self.arena: int = machine.locate(0) - manifest["inputs"][0]["offset"]
        machine.write(self.arena, ARENA_PAINT * manifest["arena_bytes"])
        self._state = state_span(machine, program)

    @property
    def state(self) -> bytes:
        return self.machine.read(self._state.start, len(self._state)) if self._state else b""

    @state.setter
    def state(self, data: bytes) -> None:
        if data:
            self.machine.write(self._state.start, data)

    def feed(self, inputs: Sequence[bytes]) -> Machine:
        given, wanted = [len(data) for data in inputs], [size for _, size in self._inputs]
        if given != wanted:
            raise UsageError(f"The model's inputs take {wanted} bytes, but were given {given}.")
        for (address, _), data in zip(self._inputs, inputs, strict=True):
            self.machine.write(address, data)
        return self.machine

    def outputs(self) -> list[bytes]:
        return [self.machine.read(address, size) for address, size in self._outputs]


def _share(total: int | None, weights: list[int | None]) -> list[int | None]:
    """Whole numbers in proportion to `weights` that add up to `total`."""
    if total is None:
        return [None] * len(weights)
    marks = list(accumulate((weight or 0 for weight in weights), initial=0))
    cuts = [total * mark // max(marks[-1], 1) for mark in marks]
    return [end - start for start, end in pairwise(cuts)]
