"""A loop nest: many element-wise ops, reductions and small products as one layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

from capsc.ir.graph import Array, Shape
from capsc.ir.nest import interpreter
from capsc.ir.nest.program import Program, decode, encode
from capsc.ir.ops.integer import IntegerOp

_decode = lru_cache(maxsize=64)(decode)


@dataclass(frozen=True, eq=False, kw_only=True)
class QNest(IntegerOp):
    """Runs a `Program`, whose fields these are. Each input is int8 or int16."""

    constants: Array
    code: str
    extents: tuple[int, ...] = ()
    outputs: tuple[int, ...]
    output_bits: tuple[int, ...]
    """The width of each output."""

    @classmethod
    def of(cls, program: Program, output_bits: Sequence[int]) -> Self:
        return cls(
            constants=program.constants,
            code=encode(program.instructions),
            extents=program.extents,
            outputs=program.outputs,
            output_bits=tuple(output_bits),
            bits=output_bits[0],
        )

    @cached_property
    def program(self) -> Program:
        return Program(self.extents, _decode(self.code), self.constants, self.outputs)

    def output_shape(self, *inputs: Shape) -> Shape:
        return self.output_shapes()[0]

    def output_shapes(self, *inputs: Shape) -> list[Shape]:
        return [(1, *self.program.shape(self.program[output].axes)) for output in self.outputs]

    def macs(self, *inputs: Shape) -> int:
        program = self.program
        return sum(
            program.size(program.space(value))
            for value, step in enumerate(program.instructions)
            if step.opcode == "dot" and program[step.operands[1]].opcode != "number"
        )

    def run(self, *inputs: Array) -> Array:
        return self.run_all(*inputs)[0]

    def run_all(self, *inputs: Array) -> list[Array]:
        results = zip(
            interpreter.run(self.program, inputs),
            self.output_bits,
            self.output_shapes(),
            strict=True,
        )
        return [y.astype(f"int{bits}").reshape(len(y), *shape) for y, bits, shape in results]
