"""The input and the checksum of a build's self-test."""

import zlib
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.graph import dtype_of, name_of, shape_of
from capsc.ir.plan import size_of
from capsc.ir.reference import evaluate

_SPREAD, _STIR = 0x9E3779B1, 0x85EBCA6B


@dataclass(frozen=True)
class KnownAnswer:
    crc: int
    """The CRC-32 of all the outputs, when each input byte is a hash of its position."""
    spread: int = _SPREAD
    stir: int = _STIR


def known_answer(model: ir.Model) -> KnownAnswer:
    feeds = {}
    for value in model.graph.inputs:
        mixed = np.arange(1, size_of(value) + 1, dtype=np.uint32) * np.uint32(_SPREAD)
        noise = ((mixed ^ mixed >> 15) * np.uint32(_STIR) >> 24).astype(np.int32) - 128
        feeds[name_of(value)] = (
            noise.astype(np.int8).view(dtype_of(value)).reshape(1, *shape_of(value))
        )
    return KnownAnswer(zlib.crc32(b"".join(output.tobytes() for output in evaluate(model, feeds))))
