"""Random programs for QNest."""

import contextlib

from capsc.ir.nest.builder import ProgramBuilder
from capsc.ir.ops import QNest
from capsc.ir.quantization import QuantParams
from support.seeds import pick


class RandomProgram:
    """Grows by random instructions. One that could overflow is refused, and another is drawn."""

    def __init__(self, rng, graph):
        self.rng, self.graph, self.inputs = rng, graph, []
        extents = [pick(rng, 2, 3, 9), pick(rng, 5, 6, 18), pick(rng, 2, 4), pick(rng, 4, 7, 8, 16)]
        self.builder = ProgramBuilder(extents)
        self.values = [self.input((0, 1, 2, 3)), self.input(self.some_axes())]

    def some_axes(self, among=(0, 1, 2, 3)):
        return tuple(axis for axis in among if self.rng.random() < 0.65)

    def strides(self, axes):
        order = axes if self.rng.random() < 0.7 else self.rng.permutation(axes).tolist()
        return self.builder.program.dense_strides(order)

    def input(self, axes):
        bits, offset = pick(self.rng, 8, 16, 16), pick(self.rng, 0, 0, 2, 3)
        size = self.builder.program.size(axes) + offset
        self.inputs.append(self.graph.input((1, size), bits, gain=pick(self.rng, 255, 256)))
        limits = -(1 << bits - 1), (1 << bits - 1) - 1
        return self.builder.input(len(self.inputs) - 1, limits, offset, self.strides(axes))

    def constant(self, axes):
        limit = 1 << pick(self.rng, 4, 10, 15, 29)
        array = self.rng.integers(-limit, limit, self.builder.program.shape(axes))
        return self.builder.constant(array, axes)

    def value(self):
        return self.values[-min(int(self.rng.geometric(0.35)), len(self.values))]

    def operand(self):
        return self.value() if self.rng.random() < 0.7 else self.constant(self.some_axes())

    def narrowed(self, x, bits):
        """With a few values saturated."""
        b = self.builder
        excess = b.bounds[x].magnitude.bit_length() - bits - pick(self.rng, 0, 1, 3)
        return b.clamp(
            b.shift(x, excess), pick(self.rng, 0, 1) - (1 << bits - 1), (1 << bits - 1) - 1
        )

    def step(self):
        b, rng, x = self.builder, self.rng, self.value()
        along = self.some_axes(b.axes(x))[-2:]
        match pick(rng, "plain", "plain", "mul", "dot", "dot", "sum", "special", "gather"):
            case "plain":
                return b.apply(pick(rng, "add", "sub", "max", "min", "flip"), x, self.operand())
            case "mul":
                return b.apply("mul", x, pick(rng, x, self.operand()))
            case "dot":
                return b.reduce("dot", [x, self.operand()], along)
            case "sum":
                return pick(
                    rng, b.reduce("dot", [x, b.number(1)], along), b.reduce("largest", [x], along)
                )
            case "gather":
                store = b.store(x, tuple(rng.permutation(b.axes(x)).tolist()))
                return b.gather(store, 0, self.strides(self.some_axes(b.axes(x))))
        return self.function(x)

    def function(self, x):
        b, rng = self.builder, self.rng
        wide = pick(rng, x, b.apply("mul", x, self.operand()))
        match pick(rng, "abs", "log2", "decay", "scale", "table"):
            case "log2":
                return b.apply("log2", wide)
            case "scale":
                power = b.apply("mul", self.narrowed(self.operand(), 12), b.number(1291))
                return b.scale(wide, power, pick(rng, 100, 32767, 1 << 29))
            case "table":
                place = b.apply("add", self.narrowed(x, 16), b.number(32768))
                return b.table(place, rng.integers(-32767, 32768, 257))
            case "decay":
                return b.decay(
                    b.apply("mul", self.narrowed(x, 12), b.number(1109)), pick(rng, 0, 7)
                )
        return b.apply("abs", x)

    def finish(self, bits):
        b, outputs = self.builder, []
        for x in (self.values[-1], self.value())[: pick(self.rng, 1, 1, 2)]:
            for other in self.values[2:]:  # so that no instruction is dead
                x = b.apply("add", self.narrowed(x, 24), self.narrowed(self.summed(other, x), 24))
            axes = self.rng.permutation(b.axes(x)).tolist()
            outputs.append(b.store(self.narrowed(x, bits), tuple(axes)))
        return QNest.of(b.finish(outputs), [bits] * len(outputs))

    def summed(self, x, like):
        b = self.builder
        return b.reduce("dot", [x, b.number(1)], set(b.axes(x)) - set(b.axes(like)))


def programs(rng, graph):
    program = RandomProgram(rng, graph)
    for _ in range(pick(rng, 2, 6, 10)):
        with contextlib.suppress(OverflowError):
            x = program.step()
            program.values.append(program.narrowed(x, pick(rng, 13, 16, 16, 27, 31)))
    op = program.finish(pick(rng, 8, 16, 16))
    formats = [QuantParams(1.0, 0, bits) for bits in op.output_bits]
    graph.builder.add_multi_output(op, program.inputs, formats, "QNest")
