"""Integer inputs that the model only turns into floats, such as raw pixels."""

import onnx_ir as ir


def float_inputs(graph: ir.Graph) -> None:
    """Make such inputs float32: they are quantized like any other."""
    for source in graph.inputs:
        values, casts = [source], []
        for value in values:
            for node in value.consumers():
                if node.op_type in ("Reshape", "Transpose"):
                    values += node.outputs
                else:
                    casts.append(node)
        results = [node.outputs[0] for node in casts]
        if all(node.op_type == "Cast" for node in casts) and all(
            value.dtype == ir.DataType.FLOAT for value in results
        ):
            if any(value.is_graph_output() for value in values + results):
                continue
            for value in values:
                value.dtype = ir.DataType.FLOAT
            for node, result in zip(casts, results, strict=True):
                assert node.inputs[0] is not None
                result.replace_all_uses_with(node.inputs[0])
                graph.remove(node, safe=True)
