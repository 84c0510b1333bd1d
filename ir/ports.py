"""How the inputs and outputs of an integer graph relate to those of its source."""

import json
from dataclasses import asdict, dataclass

import onnx_ir as ir

from capsc.ir.graph import Array, Shape

PORT_BITS = 8
"""The width of the input and output buffers in the generated C interface."""

_KEY = "ai.capsc.port"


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
