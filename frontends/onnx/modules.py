"""The module paths that PyTorch's dynamo exporter keeps beside names such as `node_conv2d_1`."""

import json
import re

import onnx
import onnx_ir as ir

from capsc.ir.layer_names import LAYERS_KEY

_SCOPES = "pkg.torch.onnx.name_scopes"
"""In a node's metadata, a Python list: the modules from the outermost inward, and then the op."""


def record_modules(model: ir.Model, source: onnx.ModelProto) -> None:
    kept, modules = {node.name for node in model.graph}, {}
    for node in source.graph.node:
        lists = [entry.value for entry in node.metadata_props if entry.key == _SCOPES]
        scopes = re.findall(r"'([^']*)'", lists[0]) if lists and node.name in kept else []
        if len(scopes) > 1 and scopes[-2]:
            modules[node.name] = scopes[-2]
    if modules:
        model.metadata_props[LAYERS_KEY] = json.dumps(modules)
