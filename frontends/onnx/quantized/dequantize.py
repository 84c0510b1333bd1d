"""From QDQ to float: the same graph without its rounding.

Each integer tensor becomes the real values that it stands for. Quantizing also saturates, and
exporters drop a Relu that this makes needless, so a QuantizeLinear becomes a Clip whose result
carries the quantization parameters. The layer before it fuses that Clip at no cost.
"""

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported, known
from capsc.frontends.onnx.quantized import weights
from capsc.frontends.onnx.quantized.codes import (
    DYNAMIC,
    Encoding,
    encoding_of,
    spread_parameters,
)
from capsc.frontends.onnx.quantized.lookahead import (
    INTEGER_PRODUCTS,
    data_inputs,
    feeds_integer_product,
    selects,
    upcoming_encodings,
)
from capsc.ir.attributes import attributes_of, clamp_of
from capsc.ir.errors import NodeError
from capsc.ir.graph import constant_of, dtype_of, name_of, new_value, shape_of
from capsc.ir.graph_builder import Operands
from capsc.ir.quantization import Range, Ranges, find_qparams, set_qparams, store_ranges

_QUANTIZED = {"DequantizeLinear", "DynamicQuantizeLinear", "QuantizeLinear", *INTEGER_PRODUCTS}
_KEEP_RANGE = {"AveragePool", "GlobalAveragePool", "Relu", "Resize"}
_RUN_ON_INTEGERS = {"Clip", "Max", "Min", "Pad", "Relu", "Resize"}


def dequantize(model: ir.Model) -> ir.Model:
    """Requires a traced graph, and gives one. A float model is returned as it is.

    A 16-bit encoding also becomes a stored range, for builds that give it 8 bits.
    """
    if not any(node.op_type in _QUANTIZED for node in model.graph):
        return model
    rebuilder = _Rebuilder(model)
    result = rebuilder.run()
    wide = {
        name_of(v): encoding.range
        for v, encoding in rebuilder.rounded_to.items()
        if encoding.is_wide or not encoding.qparams
    }
    if ranges := _unit_vector_ranges(result.graph) | wide:
        store_ranges(result, ranges)
    return result


def _unit_vector_ranges(graph: ir.Graph) -> Ranges:
    """An L2 normalisation becomes a squash, which cannot fuse the Clip that has its scale."""
    return {
        name_of(node.outputs[0]): (-params.range[1], params.range[1])
        for node in graph
        if node.op_type == "LpNormalization"
        for clip in node.outputs[0].consumers()
        if clip.op_type == "Clip" and (params := find_qparams(clip.outputs[0]))
        if params.zero_point == 0 and len(node.outputs[0].uses()) == 1
    }


class _Rebuilder:
    """Copies a QDQ graph, node by node, into a float one. `new` maps old values to new."""

    def __init__(self, model: ir.Model) -> None:
        self.graph = model.graph
        self.b, self.new = FoldingBuilder.rebuilding(model)
        for old, new in self.new.items():  # weights in float may carry their scales already
            new.metadata_props.update(old.metadata_props)
        self.upcoming = upcoming_encodings(self.graph)
        self.encoded: dict[ir.Value, Encoding] = {}
        """The encoding of each integer tensor of the source. Its new value holds real numbers."""
        self.rounded_to: dict[ir.Value, Encoding] = {}
        """The encoding that the source rounds each new value to."""

    def run(self) -> ir.Model:
        for value in self.graph.inputs:
            self._input(value)
        for node in self.graph:
            self.b.begin(node.name or "node")
            try:
                results = self._node(node, [value and self.new[value] for value in node.inputs])
            except Unsupported as error:
                raise NodeError(node, str(error), _QUANTIZE_AGAIN) from None
            except (ValueError, IndexError):
                raise NodeError(node, "its scales do not fit its data.", _QUANTIZE_AGAIN) from None
            self.new.update(zip(node.outputs, results, strict=True))
            self.b.name_results(map(name_of, node.outputs), results)
        for value in self.graph.outputs:
            self.b.add_output(name_of(value), self.new[value])
        return self.b.finish()

    def _input(self, value: ir.Value) -> None:
        encoding = self.upcoming.get(value)
        new = new_value(
            name_of(value), shape_of(value), np.float32 if encoding else dtype_of(value)
        )
        self.new[value] = new
        self.b.graph.inputs.append(new)
        if encoding:
            self._annotate(new, encoding)
            if value.dtype != new.dtype:
                self.encoded[value] = encoding

    def _node(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        x, source, output = inputs[0], node.inputs[0], node.outputs[0]
        assert x and source
        match node.op_type:
            case "QuantizeLinear" if x.const_value is None:
                encoding = self.encoded[output] = encoding_of(output, inputs[1:])
                return [
                    self._clip(x, encoding.range)
                    if feeds_integer_product(node)
                    else self._quantize_to(x, encoding)
                ]
            case "DynamicQuantizeLinear":
                self.encoded[output] = DYNAMIC
                return [x, self.b.constant(np.float32(1)), self.b.constant(np.uint8(0))]
            case "DequantizeLinear" if (integers := constant_of(x)) is not None:
                scales, zero_points = spread_parameters(node, inputs[1:], integers.shape)
                return [self.b.constant((integers.astype(np.float64) - zero_points) * scales)]
            case "DequantizeLinear":
                encoding = encoding_of(source, inputs[1:])
                return [self._read(source, encoding.scale, encoding.zero_point)]
            case "ConvInteger" | "MatMulInteger":
                return [self._integer_product(node, inputs)]
            case "Cast" if source in self.encoded:
                return [self._cast(source, output)]
        if not self.encoded.keys().isdisjoint(node.inputs):
            return self._on_integers(node, inputs)
        return self._on_floats(node, inputs)

    def _on_floats(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        """A float op. One that only selects values takes its result's encoding on its inputs."""
        wanted = {self.upcoming.get(value) for value in node.outputs}
        encoding = wanted.pop() if len(wanted) == 1 else None
        if encoding and selects(node):
            for at in data_inputs(node):
                if (x := inputs[at]) and (x not in self.rounded_to or node.op_type == "Concat"):
                    inputs[at] = self._quantize_to(x, encoding)
        weights.keep_scales(node, inputs)
        results = self.b.copy_node(node, inputs)
        if selects(node) or _pads_with_zero(node) or (node.op_type in _KEEP_RANGE and not encoding):
            self._inherit(node, inputs, results)
        return results

    def _on_integers(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        """An op that the source runs on the integers themselves."""
        encodings = {self.encoded.get(v) for v in node.inputs if v and v.const_value is None}
        encoding = encodings.pop()
        if node.op_type in ("ArgMax", "ArgMin"):
            return self.b.copy_node(node, inputs)
        if encodings or not encoding or not (selects(node) or node.op_type in _RUN_ON_INTEGERS):
            raise Unsupported("it computes on quantized integers, with no scale for its result.")
        positions = list(data_inputs(node))
        if node.op_type == "Pad":
            inputs += [None] * (3 - len(inputs))
            inputs[2], positions = inputs[2] or self.b.ints(0), [2]
        for at in positions:
            if (integers := constant_of(inputs[at])) is not None:
                real = encoding.real(integers)
                inputs[at] = self.b.constant(real.reshape(()) if node.op_type == "Pad" else real)
        if node.op_type == "Relu":
            results = [self.b("Clip", inputs[0], self.b.constant(encoding.real(np.zeros(()))))]
        else:
            results = self.b.copy_node(node, inputs)
        self.encoded |= {v: encoding for v in node.outputs if v.dtype == node.outputs[0].dtype}
        self._inherit(node, inputs, results)
        return results

    def _inherit(self, node: ir.Node, inputs: Operands, results: list[ir.Value]) -> None:
        """Give `results` the encoding that all the data inputs share, if there is one."""
        data = [x for at in data_inputs(node) if (x := inputs[at]) and x.const_value is None]
        encodings = {self.rounded_to.get(x) for x in data}
        if len(encodings) == 1 and (encoding := encodings.pop()):
            for value in results:
                self.rounded_to[value] = encoding
                if node.op_type == "Concat" or not (selects(node) or node.op_type == "Pad"):
                    self._annotate(value, encoding)

    def _annotate(self, value: ir.Value, encoding: Encoding) -> None:
        self.rounded_to[value] = encoding
        if encoding.qparams:
            set_qparams(value, encoding.qparams)

    def _quantize_to(self, x: ir.Value, encoding: Encoding) -> ir.Value:
        """`x` clipped to the range of `encoding` and annotated with it, unless it already is."""
        current = self.rounded_to.get(x)
        if x.const_value is not None or (current and current.is_same(encoding)):
            return x
        self._annotate(clipped := self._clip(x, encoding.range), encoding)
        return clipped

    def _clip(self, x: ir.Value, limits: Range) -> ir.Value:
        """Clip `x` to `limits`, merging with a Relu or a Clip that produces it."""
        before = x.producer()
        if before and x not in self.rounded_to and (inner := clamp_of(before)):
            assert before.inputs[0] is not None
            low, high = (min(max(limit, limits[0]), limits[1]) for limit in inner)
            x, limits = before.inputs[0], (low, high)
        return self.b("Clip", x, *(self.b.constant(np.float32(limit)) for limit in limits))

    def _read(self, source: ir.Value, scale: float, zero_point: float) -> ir.Value:
        """scale · (source − zero_point). Integers that were never quantized have a scale of 1."""
        x, encoding = self.new[source], self.encoded.get(source)
        if encoding is None:
            x, encoding = self.b("Cast", x, to=int(ir.DataType.FLOAT)), DYNAMIC
        if scale != encoding.scale:
            x = self.b("Mul", x, self.b.constant(scale / encoding.scale))
        if zero_point != encoding.zero_point:
            x = self.b("Add", x, self.b.constant((encoding.zero_point - zero_point) * scale))
        return x

    def _cast(self, source: ir.Value, output: ir.Value) -> ir.Value:
        if output.dtype != ir.DataType.FLOAT:
            raise Unsupported(f"it turns quantized integers into {output.dtype}.")
        return self._read(source, 1, 0)

    def _integer_product(self, node: ir.Node, inputs: list[ir.Value | None]) -> ir.Value:
        """Σ (x − its zero point) · (w − its zero point), in floats, with x at its real scale."""
        operands, unit = [], 1.0
        zero_points = [*inputs[2:], None, None]
        for source, zero_point in zip(node.inputs[:2], zero_points, strict=False):
            assert source is not None
            zero = np.zeros(()) if zero_point is None else known(zero_point, "its zero point")
            if (integers := constant_of(source)) is not None:
                operands.append(weights.centred(self.b, node, integers, zero))
            else:
                scale = self.encoded.get(source, DYNAMIC).scale
                operands.append(self._read(source, scale, zero.item()))
                unit *= scale
        self.encoded[node.outputs[0]] = Encoding(unit, 0, 0, 0)
        return self.b(node.op_type.removesuffix("Integer"), *operands, **attributes_of(node))


_QUANTIZE_AGAIN = "Give capsc the float model, or quantize it to int8 QDQ with one scale a tensor."


def _pads_with_zero(node: ir.Node) -> bool:
    """Such a Pad keeps its input's encoding, as every encoding represents zero exactly."""
    if node.op_type != "Pad":
        return False
    fill = (*node.inputs, None)[2]
    return fill is None or (fill.const_value is not None and not known(fill, "its value").any())
