"""Name each layer as its source does: by its Keras layer, or by its PyTorch module's path.

Exporters write a node's name as a scope and an op, such as `model/dense/MatMul_Gemm__6` or
`/features/features.0/Conv`. The main node of a scope takes the layer's name, `dense` or
`features.0`, and each other node that name and its op type. A name with no scope stays.
"""

import re

import onnx_ir as ir

from capsc.ir.graph_builder import Names
from capsc.ir.layer_names import LAYERS_KEY, NODE_NAME_KEY, stated_layers
from capsc.ir.movement import MOVES
from capsc.passes.base import graph_pass
from capsc.passes.invariants import FLOAT, SIMPLIFIED

_WEIGHTED = ("AttentionRouting", "Conv", "DynamicRouting", "Gemm", "Recurrence")
_TENSORFLOW_SCOPE = re.compile(
    r"((Stateful)?PartitionedCall|Tensordot|batchnorm|einsum|moments|while)(_\d+)?"
)
"""A scope that an op opens for its own parts, and that is no layer."""


@graph_pass(requires=[FLOAT, SIMPLIFIED], ensures=[FLOAT, SIMPLIFIED])
def name_layers(model: ir.Model) -> None:
    layers, names = _layers(model), Names()
    model.metadata_props.pop(LAYERS_KEY, None)
    names.reserve(node.name or "" for node in model.graph if node not in layers)
    for node in sorted(layers, key=_importance):
        layer = layers[node]
        is_main = layer and names.peek(layer) == layer
        node.metadata_props.setdefault(NODE_NAME_KEY, node.name or "")
        node.name = names.fresh(layer if is_main else f"{layer}/{node.op_type}".removeprefix("/"))


def _importance(node: ir.Node) -> tuple[bool, bool, bool]:
    return node.op_type != "Recurrence", node.op_type not in _WEIGHTED, node.op_type in MOVES


def _layers(model: ir.Model) -> dict[ir.Node, str]:
    """For each node that has a scope, its layer: empty for PyTorch's outermost module."""
    stated = stated_layers(model.metadata_props)
    layers, scopes = {}, {}
    for node in model.graph:
        name = (node.name or "").partition(";")[0]  # TFLite joins the names of fused ops
        scope = name.rpartition("/")[0]
        if layer := stated.get(name) or stated.get(scope):
            layers[node] = layer
        elif name.startswith("/"):
            layers[node] = _module_path(scope)
        elif parts := [it for it in scope.split("/") if it and not _TENSORFLOW_SCOPE.fullmatch(it)]:
            scopes[node] = parts
    in_one_model = len({parts[0] for parts in scopes.values()}) == 1
    for node, parts in scopes.items():
        layers[node] = "/".join(parts[1:] if in_one_model and parts[1:] else parts)
    return {node: layers[node] for node in model.graph if node in layers}


def _module_path(scope: str) -> str:
    """PyTorch writes the child `0` of `features` as `/features/features.0`."""
    parts = scope.split("/")[1:]
    pairs = zip(parts, [*parts[1:], ""], strict=False)
    return ".".join(part for part, child in pairs if not child.startswith(f"{part}."))
