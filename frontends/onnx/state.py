"""A model's own state, as the pairs of an input and an output that its metadata lists."""

import json
from collections.abc import Mapping

import onnx

from capsc.frontends.files import EXPORT_AGAIN
from capsc.ir.errors import CapscError
from capsc.ir.state import STATE_KEY


def state_of(proto: onnx.ModelProto) -> dict[str, str]:
    """For each input that is state, the output that is its value in the next run."""
    text = {entry.key: entry.value for entry in proto.metadata_props}.get(STATE_KEY, "[]")
    try:
        return {str(pair["input"]): str(pair["output"]) for pair in json.loads(text)}
    except (KeyError, RecursionError, TypeError, ValueError):
        raise CapscError(f"The model's metadata '{STATE_KEY}' is damaged.", EXPORT_AGAIN) from None


def set_state(proto: onnx.ModelProto, state: Mapping[str, str]) -> None:
    for entry in [entry for entry in proto.metadata_props if entry.key == STATE_KEY]:
        proto.metadata_props.remove(entry)
    if state:
        pairs = [{"input": x, "output": y} for x, y in state.items()]
        proto.metadata_props.add(key=STATE_KEY, value=json.dumps(pairs))
