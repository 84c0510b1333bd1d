"""A loop's body is laid out first. The tensors round the loop take the orders that it chose."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.graph import activations, name_of, shape_of
from capsc.ir.ops import QLoop
from capsc.ir.ops.copy import positions
from capsc.ir.ops.loop import encode_body
from capsc.ir.ports import port_of
from capsc.ir.state import STATE_KEY, mark_state
from capsc.passes.layout.views import Layout, View


def loop(layout: Layout, node: ir.Node, op: QLoop, lay_out: Callable[[ir.Model], ir.Model]) -> None:
    new = _with_body_laid_out(op, lay_out)
    inputs = [
        layout.arranged(old, partial(np.transpose, axes=_perm(x, number < op.scanned)))
        for number, (old, x) in enumerate(
            zip(activations(node), new.model.graph.inputs, strict=False)
        )
    ]
    formats, names = [qparams(y) for y in node.outputs], [name_of(y) for y in node.outputs]
    results = layout.builder.add_multi_output(new, inputs, formats, node.name or "", names)
    for number, (old, result, y) in enumerate(zip(node.outputs, results, new.results, strict=True)):
        back = np.argsort(_perm(y, number < op.stacked)).tolist()
        layout.views[old] = View(result, positions(shape_of(result)).transpose(back))


def _with_body_laid_out(op: QLoop, lay_out: Callable[[ir.Model], ir.Model]) -> QLoop:
    """While the carried values count as state, both ends of each get the same order."""
    body = op.editable()
    for value in list(body.graph.inputs)[-op.carried :]:
        mark_state(value)
    body = lay_out(body)
    carried = list(body.graph.inputs)[-op.carried :]
    for value in carried:
        del value.metadata_props[STATE_KEY]
    pairs = zip(op.initial_values(), carried, strict=False)
    parts = [array.transpose(port_of(x).perm).ravel() for array, x in pairs]
    initial = np.concatenate(parts).astype(np.int16) if parts else None
    return replace(op, body_model=encode_body(body), initial=initial)


def _perm(port: ir.Value, has_steps: bool) -> tuple[int, ...]:
    perm = port_of(port).perm
    return (0, *(axis + 1 for axis in perm)) if has_steps else perm
