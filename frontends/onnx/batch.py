"""Reducing a batch of fixed size to 1.

An exporter bakes the size into shapes and constants. So the graph is built again for one sample,
and kept only if it gives each sample of a batch the result that the original gives it.
"""

import itertools
import math
import warnings

import numpy as np
import onnx_ir as ir

from capsc.frontends.onnx.builder import FoldingBuilder
from capsc.frontends.onnx.check import close, sample
from capsc.frontends.onnx.inference import Unsupported
from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.graph import Array, Shape, dtype_of, name_of, new_value, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session

_BROADCASTING = {"Add", "Div", "Equal", "Max", "MatMul", "Min", "Mul", "Pow", "Sub", "Sum", "Where"}
_TOLERANCE = 1e-4
"""Both graphs run the same ops in float32, so only the order of their sums may differ."""


def at_batch_one(model: ir.Model) -> ir.Model:
    """`model` for one sample. A first axis is a batch if all inputs and outputs share its size."""
    ends = [shape_of(value) for value in (*model.graph.inputs, *model.graph.outputs)]
    sizes = {shape[0] if shape else 1 for shape in ends}
    if len(sizes) > 1 or len(ends[0]) < 2 or (batch := sizes.pop()) == 1:
        return model
    try:
        single = _rebuild(model, batch)
        if _agrees(single, model, batch, distinct=True):
            return single
        if _agrees(single, model, batch, distinct=False):
            warnings.warn(
                f"The model mixes the {batch} samples of its batch, as routing does that averages "
                "its logits. capsc compiles what it computes for a batch of 1.",
                CapscWarning,
                stacklevel=2,
            )
            return single
    except (Unsupported, CapscError):
        pass
    raise CapscError(
        f"The model has a fixed batch of {batch}, which capsc cannot reduce to 1.",
        "Export it again with an example input whose first axis has size 1.",
    )


def _rebuild(model: ir.Model, batch: int) -> ir.Model:
    graph = model.graph
    b, new = FoldingBuilder.rebuilding(model)
    for value in graph.inputs:
        new[value] = new_value(name_of(value), (1, *shape_of(value)[1:]), dtype_of(value))
        b.graph.inputs.append(new[value])
    for node in graph:
        b.begin(node.name or "node")
        inputs = [None if value is None else new[value] for value in node.inputs]
        results = _restate(b, node, inputs, batch)
        new.update(zip(node.outputs, results, strict=True))
        b.name_results(map(name_of, node.outputs), results)
    for value in graph.outputs:
        b.add_output(name_of(value), new[value])
    return b.finish()


def _restate(
    b: FoldingBuilder, node: ir.Node, inputs: list[ir.Value | None], batch: int
) -> list[ir.Value]:
    """Add `node` on its one-sample `inputs`, cutting the batch out of shapes and constants."""
    shrunk = {
        (position, axis): size
        for position, (old, new) in enumerate(zip(node.inputs, inputs, strict=True))
        if old and new
        for axis, size in enumerate(shape_of(new))
        if shape_of(old)[axis : axis + 1] != (size,)
    }
    result = shape_of(node.outputs[0])
    for (position, axis), size in itertools.islice(shrunk.items(), 1):
        old, x = node.inputs[position], inputs[position]
        assert old and x
        rank = len(shape_of(old))
        if node.op_type == "Reshape":
            return [b.reshape(x, _reshaped(result, math.prod(shape_of(old)[:axis]), batch))]
        if node.op_type == "Expand":
            target = list(result)
            target[axis - rank] = size
            return [b("Expand", x, b.ints(*target))]
        for other, value in enumerate(inputs):
            if value and (at := _same_axis(node, position, axis, other)) is not None:
                inputs[other] = b("Slice", value, b.ints(0), b.ints(size), b.ints(at))
    return b.copy_node(node, inputs)


def _reshaped(shape: Shape, outer: int, batch: int) -> Shape:
    """`shape` without the batch, which comes after `outer` elements' worth of axes."""
    for axis, size in enumerate(shape):
        if math.prod(shape[: axis + 1]) % (outer * batch) == 0 and size % batch == 0:
            return (*shape[:axis], size // batch, *shape[axis + 1 :])
    raise Unsupported("it splits the batch.")


def _same_axis(node: ir.Node, position: int, axis: int, other: int) -> int | None:
    """The axis of input `other` that is paired with `axis` of the input at `position`."""
    rank, other_rank = (len(shape_of(v)) if (v := node.inputs[k]) else 0 for k in (position, other))
    at = axis - rank + other_rank
    if node.op_type == "Einsum":
        terms = (
            node.attributes.get_string("equation", "").replace(" ", "").split("->")[0].split(",")
        )
        if "." in terms[position]:
            return at if at >= 0 and terms[other].startswith(".") else None
        return (
            terms[other].index(label) if (label := terms[position][axis]) in terms[other] else None
        )
    if node.op_type == "MatMul" and axis >= rank - 2:
        return None
    return at if at >= 0 and node.op_type in _BROADCASTING | {"Concat"} else None


def _agrees(single: ir.Model, model: ir.Model, batch: int, distinct: bool) -> bool:
    """Compare the first and last samples of a batch: of `distinct` ones, or of one repeated."""
    feeds: dict[str, Array] = {}
    for seed, value in enumerate(model.graph.inputs):
        x = sample(shape_of(value), dtype_of(value), seed)
        feeds[name_of(value)] = x if distinct else np.repeat(x[:1], batch, axis=0)
    expected, run = Session(to_proto(model))(feeds), Session(to_proto(single))
    return all(
        close(result, expected[name][[row]], _TOLERANCE)
        for row in (0, batch - 1)
        for name, result in run({name: x[[row]] for name, x in feeds.items()}).items()
    )
