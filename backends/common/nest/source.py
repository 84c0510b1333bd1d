"""The functions of a nest: one for each stage, and the loops that call them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from capsc.backends.common.nest.buffers import NestPlan
from capsc.backends.common.nest.expressions import Access, Dialect, Expressions
from capsc.backends.common.nest.loops import StageWriter
from capsc.backends.common.nest.schedule import Loop
from capsc.backends.common.nest.stages import Stage, Staging
from capsc.ir.graph import Array


@dataclass(frozen=True)
class Places:
    """Where the data of a nest lies, as C expressions for `int8_t` pointers."""

    parameter: str
    """Declares the one variable that those expressions need."""
    inputs: Sequence[tuple[str, int]]
    outputs: Sequence[tuple[str, int]]
    """Each of these tensors with its width."""
    scratch: str
    constant: Callable[[int], str]
    """From an instruction of `constants_of`."""

    @property
    def variable(self) -> str:
        return self.parameter.rpartition("*")[2]


def constants_of(staging: Staging) -> dict[int, Array]:
    """The array that each constant or table reads."""
    program, found = staging.program, {}
    for value, step in enumerate(program.instructions):
        if step.opcode == "constant":
            array = program.constants[program.positions(step)]
            found[value] = array.astype(f"int{staging.bounds[value].bits}")
        elif step.opcode == "table":
            found[value] = program.table(step).astype(np.int16)
    return found


class NestSource:
    def __init__(self, name: str, plan: NestPlan, dialect: Dialect, places: Places) -> None:
        self._name, self._plan, self._dialect, self._places = name, plan, dialect, places
        self._staging, self._program = plan.staging, plan.staging.program
        self._symbols: dict[str, str] = {}
        self.functions: list[str] = []
        self.statements = self._calls(plan.body)
        """Those that run the whole nest."""

    def _calls(self, body: Sequence[Loop | Stage]) -> list[str]:
        lines = []
        for item in body:
            if isinstance(item, Loop):
                index, extent = f"i{item.axis}", self._program.extents[item.axis]
                lines += [
                    "CAPSC_NEST_ROLLED",
                    f"for (int32_t {index} = 0; {index} < {extent}; {index}++) {{",
                ]
                lines += [*(f"    {line}" for line in self._calls(item.body)), "}"]
            else:
                lines.append(self._call(item))
        return lines

    def _call(self, stage: Stage) -> str:
        bound = [loop.axis for loop in self._plan.loops[stage]]
        loads = (self._load(stage, value) for value in (*stage.sources, *stage.values))
        accesses = {
            value: replace(access, pointer=f"x{number}")
            for number, (value, access) in enumerate(filter(None, loads))
        }
        tables = {
            value: f"(const capsc_i16 *)({self._places.constant(value)})"
            for value in stage.values
            if self._program[value].opcode == "table"
        }
        code, result = (
            Expressions(self._staging, self._dialect, accesses, tables),
            self._result(stage),
        )
        StageWriter(self._staging, stage, code, result).write(bound)
        indices = [
            f"i{a}" for a in bound if any(a in x.strides for x in (result, *accesses.values()))
        ]
        parameters = ", ".join([self._places.parameter, *(f"int32_t {i}" for i in indices)])
        body = code.block.lines
        body += ["    pi_cl_team_barrier();"] * bool(self._dialect.cores)
        text = "\n".join([f"({parameters}) {{", *body, "}"])
        if text not in self._symbols:
            symbol = self._symbols[text] = f"{self._name}_stage{len(self._symbols)}"
            self.functions.append(
                f"/* {self._summary(stage)} */\nCAPSC_NEST_ROUTINE void {symbol}{text}"
            )
        return f"{self._symbols[text]}({', '.join([self._places.variable, *indices])});"

    def _summary(self, stage: Stage) -> str:
        opcodes = (self._program[value].opcode for value in stage.values)
        work = ", ".join(dict.fromkeys(o for o in opcodes if o != "number"))
        sizes = "x".join(map(str, self._program.shape(self._staging.axes(stage)))) or "1"
        return f"Value {stage.root} of the program, {sizes}: {work}"

    def _result(self, stage: Stage) -> Access:
        if stage.output is None:
            return self._buffer(stage)
        address, bits = self._places.outputs[stage.output]
        return Access("y", bits, self._program.dense_strides(self._staging.axes(stage)), address)

    def _buffer(self, stage: Stage) -> Access:
        held, bits = self._plan.slices[stage], 8 * self._staging.item_bytes(stage)
        address = f"{self._places.scratch} + {held.offset}"
        return Access("y", bits, self._program.dense_strides(held.axes), address)

    def _load(self, stage: Stage, value: int) -> tuple[int, Access] | None:
        step = self._program[value]
        if value in stage.sources:
            return None if step.opcode == "store" else (value, self._buffer(stage.sources[value]))
        strides = dict(zip(step.axes, step.strides, strict=False))
        match step.opcode:
            case "gather":
                whole = self._buffer(stage.sources[step.operands[0]])
                return value, replace(whole, strides=strides, offset=step.offset)
            case "input":
                address, bits = self._places.inputs[step.amount]
                return value, Access("x", bits, strides, address, step.offset)
            case "constant":
                bits, dense = (
                    self._staging.bounds[value].bits,
                    self._program.dense_strides(step.axes),
                )
                size = self._staging.constant_bytes(value)
                return value, Access(
                    "x", bits, dense, self._places.constant(value), flash_bytes=size
                )
        return None
