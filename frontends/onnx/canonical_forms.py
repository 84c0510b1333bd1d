"""One spelling for ops that exporters write in several ways, chosen as each node is traced.

Lowering for the kernels belongs in `passes.simplify`. A rule is here only if a later step of the
import needs its result: constant folding, batch reduction or capsule recognition.
"""

import math

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx import einsum, indexing, recurrent
from capsc.frontends.onnx.builder import FoldingBuilder, narrowed
from capsc.frontends.onnx.inference import Attributes, Unsupported, known
from capsc.ir.graph import constant_of, dtype_of, shape_of
from capsc.ir.graph_builder import Operands


def add_canonical(
    b: FoldingBuilder, op_type: str, x: ir.Value, rest: Operands, attributes: Attributes, count: int
) -> list[ir.Value]:
    """Add an op of `OPSET` whose inputs are `x` and the `rest`, and return its `count` results."""
    match op_type:
        case "Identity":
            return [x]
        case "Shape":
            return [b.ints(*shape_of(x)[attributes.get("start") : attributes.get("end")])]
        case "Size":
            return [b.constant(np.int64(math.prod(shape_of(x))))]
        case "Dropout":
            if len(rest) > 1 and known(rest[1], "its mode").any():
                raise Unsupported("it is in training mode. Export the model in inference mode.")
            return [x, *(b.constant(np.ones(shape_of(x), bool)) for _ in range(count - 1))]
        case "Cast" | "CastLike":
            to = rest[0].dtype if rest and rest[0] else attributes.get("to")
            if not isinstance(to, int) or to not in set(ir.DataType):
                raise Unsupported("it converts to an unknown type.")
            return [b("Cast", x, to=int(narrowed(ir.DataType(to))))]
        case "IsInf" | "IsNaN" if (node := x.producer()) and node.op_type == "ReduceMax":
            return [b.constant(np.zeros(shape_of(x), bool))]  # a guard in `tf.reduce_logsumexp`
        case "EyeLike":  # it reads only the shape of its input, so it can be folded
            x = b.constant(np.zeros(shape_of(x), dtype_of(x)))
        case "BatchNormalization" if any(constant_of(value) is None for value in rest):
            return [_normalized(b, x, rest, attributes.get("epsilon", 1e-5))]
        case "ScatterElements" | "ScatterND":
            if constant_of(rest[0]) is not None and dtype_of(x) == np.float32:
                return [indexing.constant_scatter(b, op_type, [x, *filter(None, rest)], attributes)]
        case "GatherElements" | "GatherND":
            return [indexing.as_flat_gather(b, b(op_type, x, *rest, **attributes), attributes)]
        case "ReverseSequence" if (lengths := constant_of(rest[0])) is not None:
            return [indexing.reverse_sequence(b, x, lengths, attributes)]
        case "Where":
            return [indexing.mask_as_arithmetic(b, b(op_type, x, *rest, **attributes))]
        case "Gather" | "Slice" if x.producer():
            return [indexing.bypass_concat(b, b(op_type, x, *rest, **attributes))]
        case "Gather" if rest[0] and constant_of(x) is not None:
            return [indexing.gather(b, x, rest[0], attributes.get("axis", 0))]
        case "Einsum" if len(rest) > 1:
            return [einsum.in_pairs(b, [x, *filter(None, rest)], attributes["equation"])]
        case "GRU" | "LSTM" | "RNN":
            rest = recurrent.without_full_lengths(x, rest)
    return b.add(op_type, [x, *rest], attributes, count)


def _normalized(b: FoldingBuilder, x: ir.Value, settings: Operands, epsilon: float) -> ir.Value:
    """A batch normalisation with computed statistics: Keras 2's layer normalisation is one."""
    by_channel = (-1, *[1] * (len(shape_of(x)) - 2))
    scale, bias, mean, variance = (b("Reshape", value, b.ints(*by_channel)) for value in settings)
    deviation = b("Sqrt", b("Add", variance, b.constant(np.float32(epsilon))))
    return b("Add", b("Mul", b("Div", b("Sub", x, mean), deviation), scale), bias)
