"""From the bytes of a .tflite file to `Subgraph`s, through the schema's generated accessors.

The accessors verify nothing. So all of the file is visited here, with its counts held to the limits
and its indices to their tables, and whatever they raise means that it is damaged.
"""

import re
import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
import tflite
from flatbuffers import flexbuffers

from capsc.frontends import limits
from capsc.frontends.files import EXPORT_AGAIN
from capsc.frontends.tflite.model import INTEGERS, Operator, Quantization, Subgraph, Tensor
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array
from capsc.ir.graph_builder import Names

IDENTIFIER = b"TFL3"
_SCHEMA_VERSION = 3
_MOST_TABLES = 5 * limits.NODES
"""An operator has a result, weights and a bias, and some have more."""
_MOST_ITEMS = limits.MODEL_BYTES // 16
"""Of names, scales and lists of operands. Tables may share one, so the file's size is no bound."""
_OUT_OF_BOUNDS = (struct.error, ArithmeticError, LookupError, TypeError, ValueError)

T = TypeVar("T")


def parse(content: bytes, origin: str) -> list[Subgraph]:
    """The first subgraph is the model. The others are bodies of its control flow."""
    try:
        if content[4:8] != IDENTIFIER:
            raise ValueError("no file identifier")
        model = tflite.Model.GetRootAs(content)
        if model.Version() != _SCHEMA_VERSION or not model.SubgraphsLength():
            raise ValueError("no subgraph of a known version")
        return _Parser(content, model).subgraphs()
    except _OUT_OF_BOUNDS:
        raise CapscError(
            f"{origin} is truncated, damaged or not a TFLite model.", EXPORT_AGAIN
        ) from None


class _Parser:
    def __init__(self, content: bytes, model: Any) -> None:
        self._content, self._model = content, model
        self._tables = self._items = 0
        self._names = Names()
        self._buffers = self._each(model, "Buffers", self._buffer)
        self._kinds = self._each(model, "OperatorCodes", self._kind)

    def subgraphs(self) -> list[Subgraph]:
        return self._each(self._model, "Subgraphs", self._subgraph)

    def _each(self, table: Any, field: str, read: Callable[[Any], T]) -> list[T]:
        """Read a vector of tables."""
        count = getattr(table, f"{field}Length")()
        if 4 * count > len(self._content):
            raise ValueError("a vector is longer than the file")
        self._tables += count
        limits.check(self._tables, _MOST_TABLES, "Tensors, buffers and operators in the model")
        return [read(getattr(table, field)(index)) for index in range(count)]

    def _count(self, items: int) -> None:
        self._items += items
        limits.check(self._items, _MOST_ITEMS, "Length of the names and lists in the model")

    def _numbers(self, table: Any, field: str) -> Array:
        if getattr(table, f"{field}IsNone")():
            return np.zeros(0, np.int32)
        numbers: Array = getattr(table, f"{field}AsNumpy")()
        self._count(len(numbers))
        return numbers

    def _text(self, encoded: bytes | None) -> str:
        self._count(len(encoded or b""))
        text = (encoded or b"").decode(errors="replace")
        return text if text.isprintable() else "".join(filter(str.isprintable, text))

    def _buffer(self, buffer: Any) -> Array | None:
        if buffer.Offset() > 1:  # the data follows the flatbuffer
            return np.frombuffer(self._content, np.uint8, buffer.Size(), buffer.Offset())
        return buffer.DataAsNumpy() if buffer.DataLength() else None

    def _kind(self, code: Any) -> tuple[str, bool]:
        """The operator's name, and whether it is a custom one."""
        number = code.BuiltinCode()
        if number == tflite.BuiltinOperator.CUSTOM:
            return self._text(code.CustomCode()), True
        return _names_in(tflite.BuiltinOperator).get(number, f"builtin operator {number}"), False

    def _subgraph(self, graph: Any) -> Subgraph:
        tensors = self._each(graph, "Tensors", self._tensor)
        operators = self._each(graph, "Operators", lambda it: self._operator(it, tensors))
        limits.check(len(operators), limits.NODES, "Operators in the model")
        inputs, outputs = (
            tuple(_at(tensors, index) for index in self._numbers(graph, field).tolist())
            for field in ("Inputs", "Outputs")
        )
        return Subgraph(inputs, outputs, tuple(operators), tuple(tensors))

    def _tensor(self, tensor: Any) -> Tensor:
        name = self._names.fresh(self._text(tensor.Name()) or "tensor")
        kind = _names_in(tflite.TensorType).get(tensor.Type(), f"of type {tensor.Type()}")
        shape = self._numbers(tensor, "Shape")
        limits.check(len(shape), limits.TENSOR_RANK, f"Axes of tensor '{name}'")
        signature = self._numbers(tensor, "ShapeSignature")[: len(shape)]
        is_variable = tensor.IsVariable()
        return Tensor(
            name,
            kind,
            tuple(shape.tolist()),
            self._quantization(tensor.Quantization()) if kind in INTEGERS else None,
            _at(self._buffers, tensor.Buffer()) if tensor.Buffer() and not is_variable else None,
            is_variable,
            tensor.Sparsity() is not None,
            tuple(np.flatnonzero(signature < 0).tolist()),
        )

    def _quantization(self, table: Any) -> Quantization | None:
        if table is None or not (scales := self._numbers(table, "Scale")).any():
            return None
        if table.DetailsType():
            raise CapscError(
                "The model has a tensor with block-wise or custom quantization.",
                "Quantize it with one scale for each tensor or for each channel.",
            )
        zero_points = self._numbers(table, "ZeroPoint")
        if not (np.isfinite(scales).all() and scales.min() >= 0):
            raise ValueError("a scale is not a positive number")
        zero_points = np.broadcast_to(zero_points if zero_points.size else 0, scales.shape)
        return Quantization(scales, zero_points, table.QuantizedDimension())

    def _operator(self, operator: Any, tensors: Sequence[Tensor]) -> Operator:
        kind, is_custom = _at(self._kinds, operator.OpcodeIndex())
        inputs, outputs = (self._numbers(operator, it).tolist() for it in ("Inputs", "Outputs"))
        return Operator(
            kind,
            tuple(None if index == -1 else _at(tensors, index) for index in inputs),
            tuple(_at(tensors, index) for index in outputs),
            self._period(operator) if kind == "CIRCULAR_BUFFER" else self._options(operator),
            is_custom,
        )

    def _options(self, operator: Any) -> dict[str, Any]:
        name = _names_in(tflite.BuiltinOptions).get(operator.BuiltinOptionsType(), "NONE")
        if (table := operator.BuiltinOptions()) is None or not hasattr(tflite, name):
            return {}
        schema: type = getattr(tflite, name)
        options = schema()
        options.Init(table.Bytes, table.Pos)
        values = {field: read(options) for field, read in _fields(schema).items()}
        return {k: self._text(v) if isinstance(v, bytes) else v for k, v in values.items()}

    def _period(self, operator: Any) -> dict[str, Any]:
        """A custom operator's options are a FlexBuffer."""
        if not (encoded := self._numbers(operator, "CustomOptions")).size:
            return {}
        return {"cycles_max": flexbuffers.GetRoot(encoded.tobytes()).AsMap["cycles_max"].AsInt}


def _at(items: Sequence[T], index: int) -> T:
    if index < 0:
        raise IndexError(index)
    return items[index]


@cache
def _names_in(enumeration: type) -> dict[int, str]:
    return {number: name for name, number in vars(enumeration).items() if name[0] != "_"}


@cache
def _fields(table: type) -> dict[str, Callable[[Any], Any]]:
    """The accessors of a table's fields. Those of a vector give all of it, as an array."""
    return {
        re.sub(r"(?<=.)(?=[A-Z])", "_", name.removesuffix("AsNumpy")).lower(): accessor
        for name, accessor in vars(table).items()
        if callable(accessor)
        and accessor.__code__.co_argcount == 1
        and not name.endswith(("Length", "IsNone"))
    }
