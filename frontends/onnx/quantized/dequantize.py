"""From QDQ to float: the same graph without its rounding.

Each integer tensor becomes the real values that it stands for. Quantizing also saturates, and
exporters drop a Relu that this makes needless, so a QuantizeLinear becomes a Clip whose result
carries the grid. The layer before it clamps for nothing.
"""

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.inference import Unsupported, known
from capsc.frontends.onnx.quantized import weights
from capsc.frontends.onnx.quantized.codes import DYNAMIC, Code, code_of, spread_parameters
from capsc.frontends.onnx.quantized.demands import (
    INTEGER_PRODUCTS,
    data_inputs,
    demands,
    feeds_integer_product,
    selects,
)
from capsc.ir.attributes import attributes_of, clamp_of
from capsc.ir.errors import NodeError
from capsc.ir.graph import constant_of, dtype_of, name_of, new_value, shape_of
from capsc.ir.graph_builder import Operands
from capsc.ir.quantization import Range, set_qparams, store_ranges

_QUANTIZED = {"DequantizeLinear", "DynamicQuantizeLinear", "QuantizeLinear", *INTEGER_PRODUCTS}
_KEEP_RANGE = {"AveragePool", "GlobalAveragePool", "Relu", "Resize"}
_ON_INTEGERS = {"Clip", "Max", "Min", "Pad", "Relu", "Resize"}


def dequantize(model: ir.Model) -> ir.Model:
    """Requires a traced graph, and gives one. A float model is returned as it is.

    16-bit codes fix no grid. They become stored ranges.
    """
    if not any(node.op_type in _QUANTIZED for node in model.graph):
        return model
    rebuilder = _Rebuilder(model)
    result = rebuilder.run()
    wide = {name_of(v): code.range for v, code in rebuilder.lies_on.items() if not code.qparams}
    if wide:
        store_ranges(result, wide)
    return result


class _Rebuilder:
    def __init__(self, model: ir.Model) -> None:
        self.graph = model.graph
        self.b, self.new = FoldingBuilder.rebuilding(model)
        self.demands = demands(self.graph)
        self.coded: dict[ir.Value, Code] = {}
        """The source's integer tensors, whose new values are real."""
        self.lies_on: dict[ir.Value, Code] = {}
        """The new values that the source rounds to a code."""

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
        code = self.demands.get(value)
        new = new_value(name_of(value), shape_of(value), np.float32 if code else dtype_of(value))
        self.new[value] = new
        self.b.graph.inputs.append(new)
        if code:
            self._fix(new, code)
            if value.dtype != new.dtype:
                self.coded[value] = code

    def _node(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        x, source, output = inputs[0], node.inputs[0], node.outputs[0]
        assert x and source
        match node.op_type:
            case "QuantizeLinear" if x.const_value is None:
                code = self.coded[output] = code_of(output, inputs[1:])
                return [
                    self._clip(x, code.range)
                    if feeds_integer_product(node)
                    else self._onto(x, code)
                ]
            case "DynamicQuantizeLinear":
                self.coded[output] = DYNAMIC
                return [x, self.b.constant(np.float32(1)), self.b.constant(np.uint8(0))]
            case "DequantizeLinear" if (integers := constant_of(x)) is not None:
                scales, zero_points = spread_parameters(node, inputs[1:], integers.shape)
                return [self.b.constant((integers.astype(np.float64) - zero_points) * scales)]
            case "DequantizeLinear":
                code = code_of(source, inputs[1:])
                return [self._read(source, code.scale, code.zero_point)]
            case "ConvInteger" | "MatMulInteger":
                return [self._integer_product(node, inputs)]
            case "Cast" if source in self.coded:
                return [self._cast(source, output)]
        if not self.coded.keys().isdisjoint(node.inputs):
            return self._on_integers(node, inputs)
        return self._on_floats(node, inputs)

    def _on_floats(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        wanted = {self.demands.get(value) for value in node.outputs}
        code = wanted.pop() if len(wanted) == 1 else None
        if code and selects(node):
            for at in data_inputs(node):
                if (x := inputs[at]) and (x not in self.lies_on or node.op_type == "Concat"):
                    inputs[at] = self._onto(x, code)
        weights.keep_scales(node, inputs)
        results = self.b.copy_node(node, inputs)
        if selects(node) or _pads_with_zero(node) or (node.op_type in _KEEP_RANGE and not code):
            self._inherit(node, inputs, results)
        return results

    def _on_integers(self, node: ir.Node, inputs: list[ir.Value | None]) -> list[ir.Value]:
        """An op that the source runs on the integers themselves."""
        codes = {self.coded.get(v) for v in node.inputs if v and v.const_value is None}
        code = codes.pop()
        if node.op_type in ("ArgMax", "ArgMin"):
            return self.b.copy_node(node, inputs)
        if codes or not code or not (selects(node) or node.op_type in _ON_INTEGERS):
            raise Unsupported("it computes on quantized integers, with no scale for its result.")
        positions = list(data_inputs(node))
        if node.op_type == "Pad":
            inputs += [None] * (3 - len(inputs))
            inputs[2], positions = inputs[2] or self.b.ints(0), [2]
        for at in positions:
            if (integers := constant_of(inputs[at])) is not None:
                real = code.real(integers)
                inputs[at] = self.b.constant(real.reshape(()) if node.op_type == "Pad" else real)
        if node.op_type == "Relu":
            results = [self.b("Clip", inputs[0], self.b.constant(code.real(np.zeros(()))))]
        else:
            results = self.b.copy_node(node, inputs)
        self.coded |= {v: code for v in node.outputs if v.dtype == node.outputs[0].dtype}
        self._inherit(node, inputs, results)
        return results

    def _inherit(self, node: ir.Node, inputs: Operands, results: list[ir.Value]) -> None:
        data = [x for at in data_inputs(node) if (x := inputs[at]) and x.const_value is None]
        codes = {self.lies_on.get(x) for x in data}
        if len(codes) == 1 and (code := codes.pop()):
            for value in results:
                self.lies_on[value] = code
                if node.op_type == "Concat" or not (selects(node) or node.op_type == "Pad"):
                    self._fix(value, code)

    def _fix(self, value: ir.Value, code: Code) -> None:
        self.lies_on[value] = code
        if code.qparams:
            set_qparams(value, code.qparams)

    def _onto(self, x: ir.Value, code: Code) -> ir.Value:
        on = self.lies_on.get(x)
        if x.const_value is not None or (on and (on == code or (on.qparams or on) == code.qparams)):
            return x
        self._fix(clipped := self._clip(x, code.range), code)
        return clipped

    def _clip(self, x: ir.Value, limits: Range) -> ir.Value:
        """One Clip does the work of a Relu or a Clip before it too."""
        before = x.producer()
        if before and x not in self.lies_on and (inner := clamp_of(before)):
            assert before.inputs[0] is not None
            low, high = (min(max(limit, limits[0]), limits[1]) for limit in inner)
            x, limits = before.inputs[0], (low, high)
        return self.b("Clip", x, *(self.b.constant(np.float32(limit)) for limit in limits))

    def _read(self, source: ir.Value, scale: float, zero_point: float) -> ir.Value:
        """scale · (source − zero_point). Integers that were never quantized count in ones."""
        x, code = self.new[source], self.coded.get(source)
        if code is None:
            x, code = self.b("Cast", x, to=int(ir.DataType.FLOAT)), DYNAMIC
        if scale != code.scale:
            x = self.b("Mul", x, self.b.constant(scale / code.scale))
        if zero_point != code.zero_point:
            x = self.b("Add", x, self.b.constant((code.zero_point - zero_point) * scale))
        return x

    def _cast(self, source: ir.Value, output: ir.Value) -> ir.Value:
        if output.dtype != ir.DataType.FLOAT:
            raise Unsupported(f"it turns quantized integers into {output.dtype}.")
        return self._read(source, 1, 0)

    def _integer_product(self, node: ir.Node, inputs: list[ir.Value | None]) -> ir.Value:
        """Σ (x − its zero point) · (w − its zero point), with x in the units that it has."""
        operands, unit = [], 1.0
        zero_points = [*inputs[2:], None, None]
        for source, zero_point in zip(node.inputs[:2], zero_points, strict=False):
            assert source is not None
            zero = np.zeros(()) if zero_point is None else known(zero_point, "its zero point")
            if (integers := constant_of(source)) is not None:
                operands.append(weights.centred(self.b, node, integers, zero))
            else:
                scale = self.coded.get(source, DYNAMIC).scale
                operands.append(self._read(source, scale, zero.item()))
                unit *= scale
        self.coded[node.outputs[0]] = Code(unit, 0, 0, 0)
        return self.b(node.op_type.removesuffix("Integer"), *operands, **attributes_of(node))


_QUANTIZE_AGAIN = "Give capsc the float model, or quantize it to int8 QDQ with one scale a tensor."


def _pads_with_zero(node: ir.Node) -> bool:
    """Zero lies on every grid."""
    if node.op_type != "Pad":
        return False
    fill = (*node.inputs, None)[2]
    return fill is None or (fill.const_value is not None and not known(fill, "its value").any())
