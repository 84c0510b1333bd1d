"""How the inputs and outputs of an integer graph relate to those of its source."""

import json
from dataclasses import asdict, dataclass
from typing import Literal

import onnx_ir as ir

from capsc.ir.graph import Array, Shape
from capsc.ir.quantization import QuantParams, find_qparams, set_qparams

InputType = Literal["int8", "uint8", "int16", "float32"]
OutputType = Literal["int8", "int16", "float32"]

PORT_BITS = 8
"""The width of the input and output buffers in the generated C interface, by default."""
FLOAT_PORT = QuantParams(1.0, 0, 32, "float")
PORT_TYPES: dict[InputType, QuantParams] = {
    "int8": QuantParams(1.0),
    "uint8": QuantParams(1.0, kind="uint"),
    "int16": QuantParams(1.0, bits=16),
    "float32": FLOAT_PORT,
}
"""For each type, the parameters of a buffer whose values stand for themselves."""

PREPROCESS_KEY = "ai.capsc.preprocess"
"""In the metadata of an integer graph: the preprocessing that it does itself, if any."""
_KEY, _BUFFER_KEY = "ai.capsc.port", "ai.capsc.buffer"


@dataclass(frozen=True)
class Port:
    """The C buffer is the source tensor `name`, of this `shape`, transposed by `perm`."""

    name: str
    shape: Shape
    perm: tuple[int, ...]

    @property
    def stored_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.perm)

    def store(self, samples: Array) -> Array:
        """[samples, *shape] to [samples, *stored_shape]."""
        return samples.transpose(0, *(axis + 1 for axis in self.perm))


def has_port(value: ir.Value) -> bool:
    return _KEY in value.metadata_props


def port_of(value: ir.Value) -> Port:
    fields = json.loads(value.metadata_props[_KEY])
    return Port(fields["name"], tuple(fields["shape"]), tuple(fields["perm"]))


def set_port(value: ir.Value, port: Port) -> None:
    value.metadata_props[_KEY] = json.dumps(asdict(port))


def buffer_qparams(value: ir.Value) -> QuantParams | None:
    """For a typed input of a float graph, what the values in its C buffer stand for."""
    return find_qparams(value, _BUFFER_KEY)


def set_buffer_qparams(value: ir.Value, params: QuantParams) -> None:
    set_qparams(value, params, _BUFFER_KEY)
