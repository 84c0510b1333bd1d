"""Put a port op behind each input, for the preprocessing and the model's own first scaling."""

import numpy as np
import onnx_ir as ir

from capsc.ir.data import Samples
from capsc.ir.editing import sole_consumer
from capsc.ir.graph import Array, activations, name_of, new_value, shape_of, tensors
from capsc.ir.graph_builder import GraphBuilder
from capsc.ir.movement import REORDERINGS, moved_positions
from capsc.ir.ops import LookUpInput, PortOp, ReadInput
from capsc.ir.ops.copy import positions
from capsc.ir.ports import PORT_TYPES, InputType, set_buffer_qparams
from capsc.ir.quantization import (
    QuantParams,
    Range,
    Ranges,
    find_qparams,
    set_qparams,
    store_ranges,
    stored_ranges,
)
from capsc.ir.rewriting import hand_over, take_over
from capsc.ir.state import port_inputs
from capsc.passes.ports import formats
from capsc.passes.ports.channels import MOST_CHANNELS, channel_count, shrunk
from capsc.passes.ports.expression import Expression, Term
from capsc.passes.quantize.prequantized import implied_ranges
from capsc.passes.simplify.weights import affine_terms

_MOST_TABLES = 16
"""Up to 4 KB of tables, for a preprocessing that is no straight line."""


def type_inputs(
    model: ir.Model, samples: Samples | None, kind: InputType, preprocess: Expression | None
) -> None:
    """Keeps the stored ranges true, under the tensors' new names."""
    graph, ranges = model.graph, stored_ranges(model)
    surveyed = {} if samples is None else formats.survey(samples)
    builder = GraphBuilder(graph, before=graph[0])
    builder.tensor_names.reserve(value.name or "" for value in tensors(graph))
    builder.node_names.reserve(node.name or "" for node in graph)
    for number, old in enumerate(port_inputs(graph)):
        if old.dtype != ir.DataType.FLOAT:
            continue  # `check_support` refuses it
        name, fixed = name_of(old), find_qparams(old)
        known = fixed.range if fixed else ranges.get(name)
        data = surveyed.get(name) or _unseen(name, kind, known, preprocess)
        keeps_source = fixed and fixed.bits == PORT_TYPES[kind].bits and not preprocess
        if fixed and keeps_source and not (data.are_integers and data.samples):
            params = formats.as_type(kind, fixed)
        else:
            params = formats.port_qparams(name, kind, data)
        old.name = builder.tensor_names.fresh(f"{name}.scaled")
        if name in ranges:
            ranges[old.name] = ranges[name]
        graph.inputs[number] = raw = new_value(name, shape_of(old))
        set_buffer_qparams(raw, params)
        ranges[name] = data.range
        _connect(builder, raw, old, params, preprocess, ranges)
    store_ranges(model, implied_ranges(model, ranges) if samples is None else ranges)


def _unseen(
    name: str, kind: InputType, known: Range | None, preprocess: Expression | None
) -> formats.StoredValues:
    """With no samples, work back from the range of the model's own input, if it has one."""
    gain, offset = np.ones(1), np.zeros(1)
    if preprocess:
        table = _table(preprocess, name, 0)
        gain, offset = table[:, 1] - table[:, 0], table[:, 0]
        known = known if _is_straight(table) and gain.all() else None
    if known is None:
        return formats.assume(kind, preprocess is not None)
    return formats.infer(kind, (np.array(known)[:, None] - offset) / gain, preprocess is not None)


def _table(preprocess: Expression, name: str, least: int) -> Array:
    """[channels, 256]: the results for the integers from `least` up."""
    channel = np.arange(preprocess.channels(name).max() + 1)[:, None]
    levels = np.arange(least, least + 256.0) + np.zeros_like(channel)
    with np.errstate(all="ignore"):
        return np.asarray(preprocess(levels, channel))


def _is_straight(table: Array) -> bool:
    if not np.isfinite(table).all():
        return False
    return bool((np.abs(np.diff(table, 2)) <= 1e-12 * np.abs(table).max(1, keepdims=True)).all())


def _connect(
    builder: GraphBuilder,
    raw: ir.Value,
    old: ir.Value,
    params: QuantParams,
    preprocess: Expression | None,
    ranges: Ranges,
) -> None:
    """Compute the model's `old` input from the `raw` one."""
    name, shape = name_of(raw), shape_of(raw)
    read = result = builder.new_tensor(f"{name}.read", shape)
    op: PortOp | None = _look_up(preprocess, name, params) if preprocess else None
    anchor = ir.node("Identity", [raw], outputs=[read], name=f"{name}.port")
    builder.insert(anchor)
    if preprocess and op is None:
        result = preprocess(Term(builder, read, name), preprocess.channels(name)).value
    hand_over(old, result)
    if op is None:
        op = scaling = _absorb_scaling(read, ranges)
        ends = [scaling.gain * end + scaling.offset for end in ranges[name]]
        ranges.setdefault(name_of(read), (float(np.min(ends)), float(np.max(ends))))
    final = new_value(name_of(read), shape)
    builder.graph.insert_before(anchor, op.to_node(builder.graph, [raw], final, anchor.name or ""))
    take_over(anchor, final)


def _look_up(preprocess: Expression, name: str, params: QuantParams) -> LookUpInput | None:
    """Tables do any function of a byte exactly. A straight line has more ways to be compiled."""
    if params.bits != 8 or (params.scale, params.zero_point) != (1, 0):
        return None
    table = _table(preprocess, name, params.limits[0])
    if len(table) > _MOST_TABLES or _is_straight(table):
        return None
    with np.errstate(over="ignore"):  # calibration refuses it, if the data gets there
        table = table.astype(np.float32)
    channel = shrunk(preprocess.channels(name)).astype(np.int64)
    return LookUpInput(table=table, channel=channel, least=params.limits[0])


def _absorb_scaling(start: ir.Value, ranges: Ranges) -> ReadInput:
    """Remove the constant scales and shifts that follow `start`, looking through reorderings."""
    gain, offset = np.ones(shape_of(start)), np.zeros(shape_of(start))
    path, index = [start], positions(shape_of(start))
    while (node := sole_consumer(x := path[-1])) and not find_qparams(x) and not node.domain:
        if activations(node) != [x] or node.outputs[0].is_graph_output():
            break
        if node.op_type in REORDERINGS:
            index = index.ravel()[moved_positions(node)[0]]
            path.append(node.outputs[0])
            continue
        if len(node.outputs) > 1 or (terms := affine_terms(node, x)) is None:
            break
        order = np.argsort(index.ravel()).reshape(gain.shape)
        a, b = (np.broadcast_to(term, index.shape).ravel()[order] for term in terms)
        if not np.isfinite([a, b]).all():
            break
        if channel_count(a * gain, a * offset + b) > MOST_CHANNELS:
            break
        gain, offset = a * gain, a * offset + b
        take_over(node, x)
        for earlier in path[:-1]:
            _describe_alike(earlier, x, ranges)
    return ReadInput(gain=shrunk(gain), offset=shrunk(offset))


def _describe_alike(value: ir.Value, like: ir.Value, ranges: Ranges) -> None:
    """`value` now holds the elements of `like`, in another order."""
    ranges.pop(name_of(value), None)
    if name_of(like) in ranges:
        ranges[name_of(value)] = ranges[name_of(like)]
    if fixed := find_qparams(like):
        set_qparams(value, fixed)
