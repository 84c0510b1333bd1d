"""What a rule uses to write the integer form of one float node."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypedDict

import numpy as np
import onnx_ir as ir

from capsc.ir.arithmetic import INT32_MAX, quantize_multipliers
from capsc.ir.attributes import UNBOUNDED, clamp_of
from capsc.ir.builder import Builder, qparams
from capsc.ir.editing import sole_consumer
from capsc.ir.errors import NodeError
from capsc.ir.graph import Array, Shape, name_of, shape_of
from capsc.ir.ops import IntegerOp, QCopy, QRequantize
from capsc.ir.ops.copy import positions
from capsc.ir.ports import PORT_BITS, buffer_qparams
from capsc.ir.quantization import QuantParams, Range, Ranges, Scheme, find_qparams
from capsc.ir.state import is_state
from capsc.passes.quantize.qparams import (
    NARROW_BITS,
    WIDE_BITS,
    choose_qparams,
    offset_qparams,
    widen,
)
from capsc.passes.quantize.tuning import LayerTuning, Tuning, layer_name


class Uncalibrated(KeyError):
    """A tensor needs a range, and has none."""


@dataclass(frozen=True)
class Rule:
    """How one float op becomes integer ops."""

    convert: Callable[["Quantizer", ir.Node], None]
    reads: Literal["int8", "int16", "either", "as output", "precise"] = "int8"
    """The input width that it prefers: fixed, ("either") 8 bits unless it is widened, that of its
    own output, or ("precise") 16 bits except on feature maps. See `widths`."""
    note: str = ""
    """For the table of operators."""


@dataclass(frozen=True)
class Widths:
    """Which float tensors and nodes get 16 bits. `widths` works them out."""

    tensors: set[ir.Value] = field(default_factory=set)
    widened: set[ir.Value] = field(default_factory=set)
    """Those among `tensors` that a `Precision` or the source model asks for."""
    readers: set[ir.Node] = field(default_factory=set)
    """The nodes that read a widened tensor."""
    weights: set[ir.Node] = field(default_factory=set)


@dataclass(frozen=True)
class BodyRequest:
    """What the rule for a loop asks of its body, whose `model` may be edited."""

    model: ir.Model
    ranges: Ranges
    scheme: Scheme
    inputs: list[QuantParams]
    """Of those that are not carried."""
    output_bits: list[int | None]
    """Likewise. None takes an output as it is computed."""
    wide_weights: bool


class RangeError(NodeError):
    """A refusal that other ranges would lift."""


class Requantization(TypedDict):
    """The fields of a RequantizingOp."""

    multiplier: Array
    shift: int
    zero_point: int
    low: int
    high: int
    bits: int


@dataclass(frozen=True)
class Result:
    """Where a node's result goes, once the activation after it is fused."""

    node: ir.Node
    value: ir.Value
    qparams: QuantParams
    clamp: Range = UNBOUNDED

    @property
    def centred(self) -> "Result":
        """The same integers as real − offset, which is all that a kernel can write."""
        low, high = (limit - self.qparams.offset for limit in self.clamp)
        return replace(self, qparams=self.qparams.centred, clamp=(low, high))

    def requantization(self, sum_scales: Array | float, largest_sum: int) -> Requantization:
        """The fields that requantize accumulators with these scales, and this bound, to it."""
        assert not self.qparams.offset
        multiplier, shift = quantize_multipliers(np.atleast_1d(sum_scales) / self.qparams.scale)
        if largest_sum << shift > INT32_MAX:
            raise RangeError(
                self.node,
                "its sums could overflow 32 bits, as its output is tiny beside what it adds up.",
                "Calibrate on inputs like those that the model was trained on.",
            )
        low, high = (int(limit) for limit in self.qparams.quantize(np.array(self.clamp)))
        zero_point, bits = self.qparams.zero_point, self.qparams.bits
        return Requantization(
            multiplier=multiplier, shift=shift, zero_point=zero_point, low=low, high=high, bits=bits
        )


class Quantizer:
    """The integer graph so far, and the integer form of each float tensor in it.

    `offsets` holds the float tensors whose range may leave zero out. `states` has parameters for
    the state inputs that are not to be chosen by their ranges.
    """

    def __init__(
        self,
        graph: ir.Graph,
        ranges: Ranges,
        scheme: Scheme,
        widths: Widths,
        tuning: Tuning | None = None,
        offsets: Collection[ir.Value] = (),
        states: Mapping[ir.Value, QuantParams] | None = None,
        quantize_body: Callable[[BodyRequest], ir.Model] | None = None,
    ) -> None:
        self.quantize_body = quantize_body
        self.ranges = ranges
        self.scheme = scheme
        self.builder = Builder(graph.name or "model")
        self.widths = widths
        self._offsets, self._states = offsets, states or {}
        self._tuning = tuning or {}
        self._integers: dict[ir.Value, ir.Value] = {
            value: self.builder.input(
                name_of(value),
                shape_of(value),
                self._input_qparams(value),
            )
            for value in graph.inputs
        }
        self._converted: dict[tuple[ir.Value, int], ir.Value] = {}
        self._fused: set[ir.Node] = set()

    def _input_qparams(self, value: ir.Value) -> QuantParams:
        if is_state(value):
            return self._states.get(value) or self.choose_qparams(value)
        return buffer_qparams(value) or self.choose_qparams(value, PORT_BITS, offset=True)

    def is_done(self, node: ir.Node) -> bool:
        return node in self._fused

    def fuse(self, node: ir.Node) -> None:
        """Note that the rule for an earlier node does the work of this one."""
        self._fused.add(node)

    def add_placeholders(self, node: ir.Node) -> None:
        """Once a node is refused, make up its integer outputs, to try the nodes after it."""
        for value in node.outputs:
            if value not in self._integers and value.shape is not None:
                self._integers[value] = self.builder.input(
                    name_of(value), shape_of(value), QuantParams(1.0)
                )

    def tuning(self, node: ir.Node) -> LayerTuning:
        return self._tuning.get(node) or LayerTuning()

    def choose_qparams(
        self,
        value: ir.Value,
        bits: int | None = None,
        symmetric: bool = False,
        offset: bool = False,
    ) -> QuantParams:
        """The parameters for a float tensor's range, unless the source model fixed its own.

        `offset` says that the caller can write a tensor whose range leaves zero out.
        """
        bits = bits or (WIDE_BITS if value in self.widths.tensors else NARROW_BITS)
        fixed = find_qparams(value)
        if fixed and fixed.bits == bits and not (symmetric and fixed.zero_point):
            return fixed
        if not fixed and name_of(value) not in self.ranges:
            raise Uncalibrated(value.name)
        limits = fixed.range if fixed else self.ranges[name_of(value)]
        if offset and value in self._offsets and (params := offset_qparams(limits, bits)):
            return params
        return choose_qparams(limits, bits, self.scheme, symmetric)

    def features(self, node: ir.Node) -> ir.Value:
        """The input of a convolution, a dense layer or a pool: 8 bits, unless it is widened."""
        if node in self.widths.weights:
            return self.integer(node.inputs[0], WIDE_BITS)
        return self.integer(node.inputs[0], None if node in self.widths.readers else NARROW_BITS)

    def integer(self, value: ir.Value | None, bits: int | None = None) -> ir.Value:
        """The integer form of a float tensor, requantized to `bits` if it has another width."""
        assert value is not None
        if value not in self._integers:
            raise NodeError(value.consumers()[0], f"its input '{value.name}' is a constant.")
        stored = self._integers[value]
        if bits in (None, qparams(stored).bits):
            return stored
        assert bits is not None
        if (value, bits) not in self._converted:
            source = qparams(stored)
            params = (
                widen(source, bits)
                if bits > source.bits
                else self.choose_qparams(value, bits, offset=True)
            )
            reader = value.producer() or value.consumers()[0]
            op = self.requantize_op(stored, Result(reader, value, params))
            self._converted[value, bits] = self.builder.add(
                op, [stored], params, f"{value.name}.int{bits}"
            )
        return self._converted[value, bits]

    def requantize_op(self, x: ir.Value, result: Result) -> QRequantize:
        source = qparams(x)
        zero_point = source.zero_point + round(result.qparams.offset / source.scale)
        largest = max(1 << source.bits, replace(source, zero_point=zero_point).largest_offset)
        requantization = result.centred.requantization(source.scale, largest)
        return QRequantize(input_zero_point=zero_point, **requantization)

    def result(self, node: ir.Node, offset: bool = False) -> Result:
        """The result of a node that can clamp, with any Relu or Clip after it fused in."""
        value, (low, high) = node.outputs[0], clamp_of(node) or UNBOUNDED
        while not find_qparams(value) and (follower := sole_consumer(value)):
            if (clamp := clamp_of(follower)) is None:
                break
            low, high = (min(max(limit, clamp[0]), clamp[1]) for limit in (low, high))
            self.fuse(follower)
            value = follower.outputs[0]
        return Result(node, value, self.choose_qparams(value, offset=offset), (low, high))

    def add(
        self, node: ir.Node, op: IntegerOp, inputs: Sequence[ir.Value], params: QuantParams
    ) -> ir.Value:
        """Append the op that does the work of `node`, under its name."""
        tensor = f"{name_of(node.outputs[0])}.stored"
        return self.builder.add(op, inputs, params, layer_name(node), tensor)

    def move(self, x: ir.Value, index: Array, name: str = "") -> ir.Value:
        """x.flat[index], which strided loops must be able to gather."""
        op = QCopy.gathering(index, qparams(x).bits)
        assert op is not None
        return self.builder.add(op, [x], qparams(x), name or f"{name_of(x)}.moved")

    def transpose(self, x: ir.Value, perm: Sequence[int], shape: Shape | None = None) -> ir.Value:
        index = positions(shape_of(x)).transpose(perm)
        return self.move(x, index if shape is None else index.reshape(shape))

    def define_by(self, node: ir.Node, op: IntegerOp, x: ir.Value, params: QuantParams) -> None:
        """Make `op` of x the integer form of the result of `node`, with no copy after it."""
        value = node.outputs[0]
        self._integers[value] = self.builder.add(op, [x], params, layer_name(node), name_of(value))

    def define(self, value: ir.Value, x: ir.Value, index: Array | None = None) -> None:
        """Make x, or x.flat[index], the integer form of a float tensor."""
        index = positions(shape_of(x)) if index is None else index
        self._integers[value] = self.move(x, index.reshape(shape_of(value)), name_of(value))
