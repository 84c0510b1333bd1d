"""Reducing a batch of fixed size to 1.

An exporter bakes the size into shapes and constants. So the graph is built again for one sample,
and kept only if it gives each sample of a batch the result that the original gives it.
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import onnx
import onnx_ir as ir

from capsc.frontends.onnx import recurrent
from capsc.frontends.onnx.check import close, sample
from capsc.frontends.onnx.single_sample import NotABatch, SingleSample
from capsc.ir.errors import CapscError, CapscWarning, cut_before, describe
from capsc.ir.graph import Array, constant_of, dtype_of, name_of, shape_of
from capsc.ir.ops import to_proto
from capsc.ir.session import Session

_TOLERANCE = 1e-4
"""Both graphs run the same ops in float32, so only the order of their sums may differ."""
_LAYERS = {"Conv", "Einsum", "Gemm", "MatMul", *recurrent.OPS}
_BATCH = "DATA_BATCH"
_MOST_TRIED = 8
"""Where inputs have several axes of the batch's size, this many choices among them are tried."""


def declare_batch(graph: onnx.GraphProto) -> None:
    """Say, with ONNX's denotation of a dimension, that the inputs' first axis is a batch."""
    for value in graph.input:
        for dim in value.type.tensor_type.shape.dim[:1]:
            dim.denotation = _BATCH


def first_axis_is_batch(graph: onnx.GraphProto) -> bool:
    axes = (value.type.tensor_type.shape.dim for value in graph.input)
    return all(dims and dims[0].denotation == _BATCH for dims in axes)


def at_batch_one(model: ir.Model, is_batch: bool = False) -> ir.Model:
    """`model` for one sample.

    A first axis that `is_batch`, or that all inputs and outputs share, must be reduced. An axis
    that only may be a batch is reduced if the model treats each of its positions alone and alike.
    """
    ends = [shape_of(value) for value in (*model.graph.inputs, *model.graph.outputs)]
    if (
        len(ends[0]) < 2
        or ends[0][0] == 1
        or (_recurrent_batches(model.graph) == {1} and not is_batch)
    ):
        return model
    batched = ends[: len(model.graph.inputs)] if is_batch else ends
    if all(shape[:1] == ends[0][:1] for shape in batched):
        try:
            return _reduced_along_first_axis(model, ends[0][0])
        except NotABatch:
            pass
    for batch, axes in itertools.islice(_possible_batches(model.graph), _MOST_TRIED):
        try:
            single = _reduced(model, batch, axes, distinct=True)
        except NotABatch:
            continue
        if single and all(map(_lost_an_axis, model.graph.outputs, single.graph.outputs)):
            return single
    return model


def _recurrent_batches(graph: ir.Graph) -> set[int]:
    sequences = [node.inputs[0] for node in graph if node.op_type in recurrent.OPS]
    return {shape_of(x)[1] for x in sequences if x}


def _lost_an_axis(old: ir.Value, new: ir.Value) -> bool:
    """Whether the batch had an axis to itself. Rows that are flattened together are no batch."""
    return shape_of(new).count(1) > shape_of(old).count(1)


def _reduced_along_first_axis(model: ir.Model, batch: int) -> ir.Model:
    axes = (0,) * len(model.graph.inputs)
    if single := _reduced(model, batch, axes, distinct=True):
        return single
    if single := _reduced(model, batch, axes, distinct=False):
        warnings.warn(
            f"The model mixes the {batch} samples of its batch, as routing does that averages "
            "its logits. capsc compiles what it computes for a batch of 1.",
            CapscWarning,
            stacklevel=3,
        )
        return single
    cause = f"The model has a fixed batch of {batch}, which capsc cannot reduce to 1"
    again = "Export it again with an example input whose first axis has size 1."
    if (node := _first_obstacle(model, batch, axes)) is None:
        raise CapscError(f"{cause}.", again)
    raise CapscError(
        f"{cause}: {describe(node)} does not work on one sample alone.",
        f"{cut_before(node)} Or: {again}",
    )


def _possible_batches(graph: ir.Graph) -> Iterator[tuple[int, tuple[int, ...]]]:
    """A size and its axis in each input: the first input's first, or a recurrent layer's batch."""
    layers = [node for node in graph if node.op_type in _LAYERS]
    if not any(constant_of(x) is not None for node in layers for x in node.inputs):
        return
    shapes = [shape_of(value) for value in graph.inputs]
    batches = _recurrent_batches(graph)
    if not batches and all(shape[:1] == shapes[0][:1] for shape in shapes):
        yield shapes[0][0], (0,) * len(shapes)
    for batch in sorted(batches - {1}):
        axes = [[axis for axis, size in enumerate(shape) if size == batch] for shape in shapes]
        yield from ((batch, choice) for choice in itertools.product(*axes))


def _reduced(model: ir.Model, batch: int, axes: tuple[int, ...], distinct: bool) -> ir.Model | None:
    rebuilt, outputs = SingleSample(model, batch, axes), list(model.graph.outputs)
    if not all(value in rebuilt.places and value in rebuilt.values for value in outputs):
        return None
    single = rebuilt.finish(outputs)
    return None if _differing(rebuilt, single, model, outputs, distinct) else single


def _first_obstacle(model: ir.Model, batch: int, axes: tuple[int, ...]) -> ir.Node | None:
    """The first node that cannot be restated for one sample, or that then gives another result."""
    rebuilt = SingleSample(model, batch, axes)
    computed = [y for node in model.graph for y in node.outputs if y in rebuilt.values]
    computed = [y for y in computed if constant_of(rebuilt.values[y]) is None]
    wrong = _differing(rebuilt, rebuilt.finish(computed), model, computed, distinct=False)
    faulty = (n for n in model.graph if n.outputs[0] in wrong or n.outputs[0] not in rebuilt.values)
    return next(faulty, None)


def _differing(
    rebuilt: SingleSample, single: ir.Model, model: ir.Model, ends: list[ir.Value], distinct: bool
) -> set[ir.Value]:
    """Compare the first and last samples of a batch: of `distinct` ones, or of one repeated."""
    feeds: dict[ir.Value, Array] = {}
    for seed, value in enumerate(model.graph.inputs):
        x, axis = sample(shape_of(value), dtype_of(value), seed), rebuilt.places[value].axis
        feeds[value] = x if distinct else np.repeat(x.take([0], axis), rebuilt.batch, axis)
    wrong: set[ir.Value] = set()
    try:
        whole, run = Session(to_proto(model), [*map(name_of, ends)]), Session(to_proto(single))
        expected = whole({name_of(value): x for value, x in feeds.items()})
        for row in (0, rebuilt.batch - 1):
            actual = run({name_of(v): rebuilt.sample_of(v, x, row) for v, x in feeds.items()})
            for y in ends:
                wanted = rebuilt.sample_of(y, expected[name_of(y)], row)
                wrong |= set() if close(actual[name_of(y)], wanted, _TOLERANCE) else {y}
    except CapscError:
        return set(ends)
    return wrong
