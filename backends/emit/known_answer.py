"""The input and the checksum of a build's self-test."""

import zlib
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import Array, dtype_of, name_of, shape_of
from capsc.ir.plan import size_of
from capsc.ir.reference import evaluate
from capsc.ir.state import Stepper, port_inputs, port_outputs, states_of

_SPREAD, _STIR = 0x9E3779B1, 0x85EBCA6B
_STEPS_WITH_STATE = 4


@dataclass(frozen=True)
class KnownAnswer:
    crc: int
    """The CRC-32 of all the outputs, when each input byte is a hash of its position."""
    spread: int = _SPREAD
    stir: int = _STIR
    steps: int = 1
    """The runs that it takes, from reset. Each goes on counting the positions."""


def known_answer(model: ir.Model) -> KnownAnswer:
    graph, crc = model.graph, 0
    names = list(map(name_of, graph.outputs))
    run = Stepper(graph, lambda x: dict(zip(names, evaluate(model, x), strict=True)), batched=True)
    steps = _STEPS_WITH_STATE if states_of(graph) else 1
    for step in range(steps):
        known = run({name_of(value): _noise(value, step) for value in port_inputs(graph)})
        crc = zlib.crc32(b"".join(known[name_of(y)].tobytes() for y in port_outputs(graph)), crc)
    return KnownAnswer(crc, steps=steps)


def _noise(value: ir.Value, step: int) -> Array:
    positions = np.arange(size_of(value), dtype=np.uint32) + np.uint32(step * size_of(value) + 1)
    mixed = positions * np.uint32(_SPREAD)
    noise = ((mixed ^ mixed >> 15) * np.uint32(_STIR) >> 24).astype(np.int32) - 128
    return noise.astype(np.int8).view(dtype_of(value)).reshape(1, *shape_of(value))
