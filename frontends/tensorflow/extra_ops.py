"""TensorFlow ops that tf2onnx passes through untouched, as ONNX functions."""

import onnx

_DOMAIN = "tensorflow"
_CONSTANTS = "half = Constant<value_float=0.5>() one = Constant<value_float=1.0>()"
_DEFINITIONS = {
    "Erfc": ("x", "e = Erf(x) y = Sub(one, e)"),
    "Expm1": ("x", "e = Exp(x) y = Sub(e, one)"),
    "Inv": ("x", "y = Reciprocal(x)"),
    "L2Loss": ("x", "q = ReduceSumSquare<keepdims=0>(x) y = Mul(q, half)"),
    "Log1p": ("x", "s = Add(x, one) y = Log(s)"),
    "MulNoNan": ("x, w", "y = Mul(x, w)"),
    "PreventGradient": ("x", "y = Identity(x)"),
    "Snapshot": ("x", "y = Identity(x)"),
}


def define_extra_ops(proto: onnx.ModelProto, opset: int) -> None:
    nodes = [node for node in nodes_of(proto.graph) if node.op_type in _DEFINITIONS]
    for node in nodes:
        node.domain = _DOMAIN
        del node.attribute[:]
    for name in sorted({node.op_type for node in nodes}):
        inputs, body = _DEFINITIONS[name]
        header = f'<domain: "{_DOMAIN}", opset_import: ["": {opset}]>'
        text = f"{header} {name} ({inputs}) => (y) {{ {_CONSTANTS} {body} }}"
        proto.functions.append(onnx.parser.parse_function(text))
    if nodes:
        _import_domain(proto)


def call_function(
    proto: onnx.ModelProto, node: onnx.NodeProto, function: onnx.FunctionProto
) -> None:
    """Make `node` a call of `function`, whose body has the standard ops of the model's opset."""
    function.domain = node.domain = _DOMAIN
    function.opset_import.extend(entry for entry in proto.opset_import if not entry.domain)
    node.op_type = function.name
    del node.attribute[:]
    proto.functions.append(function)
    _import_domain(proto)


def _import_domain(proto: onnx.ModelProto) -> None:
    if all(entry.domain != _DOMAIN for entry in proto.opset_import):
        proto.opset_import.append(onnx.helper.make_opsetid(_DOMAIN, 1))


def nodes_of(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    inner = [a.g for node in graph.node for a in node.attribute if a.HasField("g")]
    return [*graph.node, *(node for body in inner for node in nodes_of(body))]
