"""One form for LSTM, GRU and RNN nodes: time first, with no length that says nothing."""

from collections.abc import Mapping, Sequence

import onnx
import onnx_ir as ir

from capsc.frontends.onnx import source
from capsc.ir.graph import constant_of, shape_of
from capsc.ir.graph_builder import Names, Operands
from capsc.ir.ops.recurrence import CELL_CLIP_KEY, STATE_QPARAMS_KEY

BATCH_AXES = {0: 1, 4: 0, 5: 1, 6: 1}
"""The batch axis of X, sequence_lens, initial_h and initial_c, by their positions as inputs."""
OPS = ("GRU", "LSTM", "RNN")

_SWAP = [1, 0, 2]
_SEQUENCE_BATCH_FIRST = [2, 0, 1, 3]


def put_time_first(graph: onnx.GraphProto) -> None:
    """Replace `layout=1`, which onnxruntime cannot run, by Transposes round the node."""
    names = Names()
    names.reserve(source.tensor_names(graph))
    for index, node in reversed(list(enumerate(graph.node))):
        layout = next((each for each in node.attribute if each.name == "layout"), None)
        if node.op_type not in OPS or source.domain_of(node) or layout is None or layout.i != 1:
            continue
        node.attribute.remove(layout)
        for at, name in enumerate(node.output):
            if name:
                node.output[at] = names.fresh(f"{name}.time_first")
                perm = _SWAP if at else _SEQUENCE_BATCH_FIRST
                graph.node.insert(index + 1, _transpose(node.output[at], name, perm))
        for at, name in enumerate(node.input):
            if name and BATCH_AXES.get(at):
                node.input[at] = names.fresh(f"{name}.time_first")
                graph.node.insert(index, _transpose(name, node.input[at], _SWAP))


def without_full_lengths(x: ir.Value, rest: Operands) -> Operands:
    """The inputs after `x`, less a `sequence_lens` that only says that every step counts."""
    lengths = constant_of(rest[3]) if len(rest) > 3 else None
    if lengths is None or (lengths != shape_of(x)[0]).any():
        return rest
    return [*rest[:3], None, *rest[4:]] if rest[4:] else rest[:3]


def keep_cell_metadata(metadata: Mapping[str, str], results: Sequence[ir.Value]) -> None:
    """Give the copy of an LSTM node what its source said in the metadata of the original."""
    for key in metadata.keys() & {CELL_CLIP_KEY, STATE_QPARAMS_KEY}:
        if node := results[0].producer():
            node.metadata_props[key] = metadata[key]


def _transpose(x: str, y: str, perm: list[int]) -> onnx.NodeProto:
    return onnx.helper.make_node("Transpose", [x], [y], perm=perm)
