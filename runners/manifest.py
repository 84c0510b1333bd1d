"""Reading model.json, including the keys that older build folders lack."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Manifest = Mapping[str, Any]
"""The contents of model.json, or of one of its ports or layers."""


def port_dtype(port: Manifest) -> np.dtype[Any]:
    """The type of the values in an input's or an output's C buffer."""
    dtype: np.dtype[Any] = np.dtype(port.get("type", "int8"))
    return dtype


def port_bytes(port: Manifest) -> int:
    """The size of a port's C buffer. Its "size" counts values."""
    return int(port["size"]) * port_dtype(port).itemsize


def layer_outputs(layer: Manifest) -> list[Manifest]:
    """Each output of a layer: its tensor, and where its rows lie in the arena.

    One that lies in the state is left out.
    """
    return [y for y in layer.get("outputs") or [layer["output"]] if not y.get("in_state")]


def state_bytes(manifest: Manifest) -> int:
    """0 for a model with no state."""
    return int(manifest.get("state_bytes", 0))
