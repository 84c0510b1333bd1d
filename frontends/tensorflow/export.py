"""TensorFlow graphs to ONNX, through tf2onnx."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import onnx
import onnx_ir as ir
import tensorflow as tf
from tf2onnx import optimizer, tf_loader, tfonnx

from capsc.frontends.inputs import static_shape
from capsc.frontends.options import ImportOptions
from capsc.frontends.tensorflow.extra_ops import define_extra_ops
from capsc.frontends.tensorflow.recurrent import Markers
from capsc.frontends.tensorflow.variables import refuse_assignments
from capsc.ir.errors import CapscError

OPSET = 18
"""The newest opset that tf2onnx writes."""


@dataclass(frozen=True)
class Frozen:
    """A GraphDef with constants for variables, and the names of its end tensors."""

    graph: Any
    inputs: list[str]
    outputs: list[str]


def static_spec(spec: Any, options: ImportOptions, batch: int) -> Any:
    """The first axis becomes `batch`. Another that is free is called `<input>_<axis>`."""
    axes = [f"{spec.name}_{n}" if size is None else size for n, size in enumerate(spec.shape)]
    declared = ["batch", *axes[1:]][: len(axes)]
    return tf.TensorSpec(static_shape(spec.name, declared, options, batch), spec.dtype, spec.name)


def trace(inference: Callable[..., Any], specs: Callable[[int], list[Any]], declared: Any) -> Any:
    """A concrete function, for the inputs that `specs` gives for a size of batch.

    That is 1 if the code allows it. Otherwise it is the size that the model `declared`, or 2, and
    the ONNX frontend reduces it. A `squeeze()` with no axis would remove a batch of 1 too.
    """

    def at(batch: int) -> Any:
        # Keras allows names that TensorFlow does not, so the real ones are given in ONNX.
        unnamed = [tf.TensorSpec(spec.shape, spec.dtype) for spec in specs(batch)]
        return tf.function(inference).get_concrete_function(*unnamed)

    larger = max(declared or 2, 2)
    try:
        function = at(1)
    except CapscError:
        raise
    except Exception:
        with suppress(Exception):
            return at(larger)
        raise
    if declared == larger and _has_bare_squeeze(function.graph.as_graph_def()):
        return at(larger)
    return function


def _has_bare_squeeze(graph: Any) -> bool:
    nodes = [*graph.node, *(node for it in graph.library.function for node in it.node_def)]
    return any(node.op == "Squeeze" and not node.attr["squeeze_dims"].list.i for node in nodes)


def freeze(function: Any) -> Frozen:
    refuse_assignments(function)
    inputs = [
        x.name for x in function.inputs[: len(function.inputs) - len(function.captured_inputs)]
    ]
    outputs = [x.name for x in function.outputs]
    graph = tf_loader.from_function(function, inputs, outputs)
    if _allow_inlining(graph):
        with tf.Graph().as_default():
            graph = tf_loader.tf_optimize(inputs, outputs, graph)
    return Frozen(graph, inputs, outputs)


def _allow_inlining(graph: Any) -> bool:
    """Keras keeps a grouped convolution in a function for XLA, which tf2onnx cannot enter."""
    functions = graph.library.function
    holders = [*graph.node, *functions, *(node for it in functions for node in it.node_def)]
    marks = [
        (it, key) for it in holders for key in ("_XlaMustCompile", "_noinline") if key in it.attr
    ]
    for holder, key in marks:
        del holder.attr[key]
    return bool(marks)


def convert_graph(
    graph_def: Any,
    inputs: Mapping[str, str],
    outputs: Mapping[str, str],
    markers: Markers | None = None,
) -> onnx.ModelProto:
    """`inputs` and `outputs` map the names that the user knows to TensorFlow's."""
    with tf.Graph().as_default() as graph:
        tf.import_graph_def(graph_def, name="")
        ends = {"input_names": list(inputs.values()), "output_names": list(outputs.values())}
        proto = _convert(lambda: tfonnx.process_tf_graph(graph, True, opset=OPSET, **ends), markers)
    model = ir.from_proto(proto)
    for value, name in zip(
        [*model.graph.inputs, *model.graph.outputs], [*inputs, *outputs], strict=True
    ):
        value.name = name
    return ir.to_proto(model)


def require_outputs(proto: onnx.ModelProto, wanted: Sequence[str], layers: Iterable[str]) -> None:
    tensors = {name for node in proto.graph.node for name in node.output}
    for name in wanted:
        if name not in tensors:
            raise CapscError(
                f"--output '{name}' names neither a layer nor a tensor of the model.",
                f"Choose among: {', '.join(list(layers)[-40:])}.",
            )


def _convert(translate: Callable[[], Any], markers: Markers | None = None) -> onnx.ModelProto:
    # An Einsum is easier to recognise and to compile than the dozens of nodes it would become.
    passes = {name: it for name, it in optimizer._get_optimizers().items() if "einsum" not in name}
    try:
        graph = optimizer.optimize_graph(translate(), catch_errors=False, optimizers=passes)
    except Exception:  # surviving a failed pass costs a copy of the graph for every pass
        graph = optimizer.optimize_graph(translate(), catch_errors=True, optimizers=passes)
    proto: onnx.ModelProto = graph.make_model("", graph_name="model")
    define_extra_ops(proto, OPSET)
    if markers:
        markers.define(proto)
    defined = {function.name for function in proto.functions}
    for node in proto.graph.node:
        if node.op_type not in defined and not onnx.defs.has(node.op_type, node.domain):
            raise CapscError(
                f"'{node.name}' uses the TensorFlow op {node.op_type}, which has no ONNX form.",
                "Change the model, or end it at an earlier layer with --output.",
            )
    return proto
