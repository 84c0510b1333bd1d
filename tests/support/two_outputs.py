"""An op with two outputs, shaped like a recurrent layer's: a sequence, and its last step."""

from dataclasses import dataclass

import numpy as np

from capsc.ir.graph import new_value, shape_of
from capsc.ir.ops import IntegerOp, QRequantize
from capsc.ir.plan import VariantCost, layers_of
from capsc.ir.quantization import QuantParams, set_qparams
from capsc.passes.memory import Planner
from support import layers
from support.integer import Graph


@dataclass(frozen=True, eq=False, kw_only=True)
class RunningMaximum(IntegerOp):
    """The maximum of the rows so far, and, at 16 bits, 100 times the maximum of them all."""

    def output_shapes(self, shape):
        return [shape, (1, 1, *shape[2:])]

    def run_all(self, x):
        sequence = np.maximum.accumulate(x, axis=2)
        return [sequence, sequence[:, :, -1:].astype(np.int16) * 100]

    def rows_read(self, row, shape):
        return [range(row, row + 1)]


def running_maximum(read=(0, 1)):
    """A convolution, the op, and a reader for each of its outputs that `read` names."""
    rng, graph, op = np.random.default_rng(0), Graph(), RunningMaximum()
    x = graph.add(layers.conv(rng, 1, 16, (1, 1)), graph.input((1, 12, 4, 1)))
    outputs = []
    shapes = op.output_shapes(shape_of(x))
    for name, shape, bits in zip(("sequence", "last"), shapes, (8, 16), strict=True):
        outputs.append(new_value(name, shape, f"int{bits}"))
        set_qparams(outputs[-1], QuantParams(1.0, 0, bits))
    graph.builder.graph.append(op.to_node(graph.builder.graph, [x], outputs, "maximum"))
    if 0 in read:
        graph.add(layers.conv(rng, 16, 1, (3, 1)), outputs[0])
    if 1 in read:
        graph.add(QRequantize(multiplier=np.int32([1 << 24])), outputs[1])
    return graph.model()


def without_kernels(model, at_once=False):
    """A planner that asks no backend, for ops that have no C."""
    options = {layer: [VariantCost("only", 24, 1)] for layer in layers_of(model.graph, at_once)}
    return Planner(model.graph, options)
