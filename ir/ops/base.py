"""How an op's dataclass maps to an ONNX node.

A node's inputs are its activations, then one constant for each array field, in field order; an
absent optional array is an empty input. Every other field is an attribute. One that is declared
`sparse` is left out while it has its default, so that older readers take the node.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

import onnx_ir as ir

from capsc.ir.errors import NodeError
from capsc.ir.graph import DOMAIN, Array, Shape, add_constant, constant_of, name_of, typed

Outputs = ir.Value | Sequence[ir.Value]
"""A node's only output, or all its outputs in order."""
_Default = TypeVar("_Default")


def sparse(default: _Default) -> _Default:
    """Declare a field that ONNX files hold only when it is not `default`."""
    return dataclasses.field(default=default, metadata={"sparse": True})


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Op:
    REGISTRY: ClassVar[dict[str, type["Op"]]] = {}
    OP_TYPE: ClassVar[str]
    """Its name in ONNX files, which must never change. By default, the name of the class."""

    def __init_subclass__(cls) -> None:
        cls.OP_TYPE = vars(cls).get("OP_TYPE", cls.__name__)
        Op.REGISTRY[cls.OP_TYPE] = cls

    def output_shape(self, *inputs: Shape) -> Shape:
        """The shape of the output, for an op that has one."""
        return inputs[0]

    def output_shapes(self, *inputs: Shape) -> list[Shape]:
        """The shape of each output. An op with several overrides this, not `output_shape`."""
        return [self.output_shape(*inputs)]

    def to_node(
        self, graph: ir.Graph, inputs: Sequence[ir.Value], output: Outputs, name: str
    ) -> ir.Node:
        """Make a node, with its constants in `graph`. The caller inserts it."""
        constants, attributes = self.operands(graph, output)
        kind, operands = self.OP_TYPE, [*inputs, *constants]
        return ir.node(
            kind, operands, typed(attributes), domain=DOMAIN, outputs=_listed(output), name=name
        )

    def operands(
        self, graph: ir.Graph, output: Outputs
    ) -> tuple[list[ir.Value | None], dict[str, Any]]:
        """Its constants, added to `graph` and named after the first output, and its attributes."""
        prefix = name_of(_listed(output)[0])
        arrays, attributes = ({f: getattr(self, f) for f in names} for names in _fields(type(self)))
        constants = [
            None if array is None else add_constant(graph, f"{prefix}.{field}", array)
            for field, array in arrays.items()
        ]
        for field in dataclasses.fields(self):
            if field.metadata.get("sparse") and attributes[field.name] == field.default:
                del attributes[field.name]
        return constants, {f: value for f, value in attributes.items() if value not in (None, ())}

    @classmethod
    def from_node(cls, node: ir.Node) -> Self:
        arrays, attributes = _fields(cls)
        values: dict[str, Any] = {}
        for field, value in zip(
            arrays, node.inputs[len(node.inputs) - len(arrays) :], strict=False
        ):
            values[field] = constant_of(value)
            if value is not None and values[field] is None:
                raise NodeError(node, f"its input '{field}' is not a constant.")
        for field, attribute in node.attributes.items():
            if field not in attributes:
                raise NodeError(node, f"it has an unknown attribute '{field}'.", _UPGRADE)
            is_list = isinstance(attribute.value, list | tuple)
            values[field] = tuple(attribute.value) if is_list else attribute.value
        try:
            return cls(**values)
        except TypeError:
            raise NodeError(node, "an input or an attribute is missing.", _UPGRADE) from None


_UPGRADE = "Upgrade capsc, or convert the model again from its source."


def op_of(node: ir.Node | None) -> Op | None:
    """The op that a node of our domain stands for; None for any other node."""
    if node is None or node.domain != DOMAIN:
        return None
    if node.op_type not in Op.REGISTRY:
        raise NodeError(node, "this version of capsc has no such op.", _UPGRADE)
    return Op.REGISTRY[node.op_type].from_node(node)


def _listed(outputs: Outputs) -> list[ir.Value]:
    return [outputs] if isinstance(outputs, ir.Value) else list(outputs)


def _fields(cls: type[Op]) -> tuple[list[str], list[str]]:
    """The names of the array fields, and of the others."""
    fields = dataclasses.fields(cls)
    arrays = [field.name for field in fields if field.type in (Array, Array | None)]
    return arrays, [field.name for field in fields if field.name not in arrays]
