"""Layout keeps a node with several outputs, each with its own shape and width."""

from dataclasses import dataclass

import numpy as np

from capsc.ir import reference
from capsc.ir.builder import Builder, qparams
from capsc.ir.graph import shape_of
from capsc.ir.ops import IntegerOp, QCopy
from capsc.ir.ops.copy import positions
from capsc.ir.ports import Port, port_of, set_port
from capsc.ir.quantization import QuantParams, set_qparams
from capsc.passes.layout import lay_out

NARROW, WIDE = QuantParams(0.5), QuantParams(0.25, 0, 16)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReversedAndSummed(IntegerOp):
    def output_shapes(self, x):
        return [x, x[:-1]]

    def run_all(self, x):
        return [x[..., ::-1], x.sum(-1, np.int16)]


def transposed(builder, x):
    op = QCopy.gathering(positions(shape_of(x)).T, qparams(x).bits)
    return builder.add(op, [x], qparams(x), "transposed")


def test_every_output_reaches_its_readers():
    builder = Builder("model")
    graph, x = builder.graph, transposed(builder, builder.input("x", (2, 3, 4), NARROW))
    a, b = builder.new_tensor("a", (4, 3, 2), np.int8), builder.new_tensor("b", (4, 3), np.int16)
    set_qparams(a, NARROW)
    set_qparams(b, WIDE)
    builder.insert(ReversedAndSummed().to_node(graph, [x], [a, b], "both"))
    graph.outputs.extend([a, transposed(builder, b)])
    for value in (*graph.inputs, *graph.outputs):
        set_port(value, Port(value.name, shape_of(value), tuple(range(len(shape_of(value))))))

    after = lay_out(builder.model)

    feed = np.arange(48, dtype=np.int8).reshape(2, 2, 3, 4)
    wanted = reference.evaluate(builder.model, {"x": feed})
    got = reference.evaluate(after, {"x": port_of(after.graph.inputs[0]).store(feed)})
    assert [qparams(value) for value in after.graph.outputs] == [NARROW, WIDE]
    for value, y, expected in zip(after.graph.outputs, got, wanted, strict=True):
        np.testing.assert_array_equal(y, port_of(value).store(expected))
