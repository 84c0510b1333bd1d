"""Finding the label input with which a training graph masks its capsules for a decoder."""

import onnx_ir as ir

from capsc.ir.errors import CapscError, cut_before, describe
from capsc.ir.graph import activations

_PICKING = {"Einsum", "Gather", "GatherElements", "GatherND", "MatMul", "Mul", "Where"}


def refuse_label_inputs(graph: ir.Graph) -> None:
    """Refuse an input that first meets the rest of the model to select among its capsules."""
    layers = [n for n in graph if n.op_type in ("AttentionRouting", "DynamicRouting", "Squash")]
    sources = {value: {value} for value in graph.inputs}
    capsules = {node.outputs[0] for node in layers[-1:]}
    for node in graph:
        operands = activations(node)
        origins = {source for value in operands for source in sources[value]}
        sources.update(dict.fromkeys(node.outputs, origins))
        if not (routed := [value for value in operands if value in capsules]):
            continue
        capsules.update(node.outputs)
        others = origins.difference(*(sources[value] for value in routed))
        if node.op_type in _PICKING and (labels := [v for v in graph.inputs if v in others]):
            raise CapscError(
                f"Input '{labels[0].name}' is a label or a mask, with which {describe(node)} picks "
                "capsules for a decoder. A device would not have it.",
                cut_before(node, routed[0]),
            )
