"""Remove data movement from an integer graph, without changing a bit of any result.

Every copy becomes a view: an index into a tensor that is really stored. An op then absorbs the
view, by permuting its weights or by passing the view on, and only if it cannot is a copy made.
Inputs and outputs are transposed to suit, which their `Port` records.
"""

from dataclasses import replace

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import qparams
from capsc.ir.editing import remove_unused, sole_consumer
from capsc.ir.graph import Array, name_of, shape_of
from capsc.ir.ops import ConversionOp, IntegerOp, QConcat, QCopy, QLoop, QResample, WindowOp, op_of
from capsc.ir.ops.copy import positions
from capsc.ir.ports import port_of, set_port
from capsc.ir.state import is_state, mark_state, port_outputs, states_of
from capsc.passes.base import graph_pass
from capsc.passes.invariants import HWC, INTEGER, LAID_OUT, NO_UNUSED_NODES, PORTS
from capsc.passes.layout.absorb import ABSORB
from capsc.passes.layout.loops import loop
from capsc.passes.layout.views import Layout, View, ordering_perm

__all__ = ["lay_out"]


@graph_pass(requires=[INTEGER, HWC, PORTS], ensures=[INTEGER, LAID_OUT, PORTS, NO_UNUSED_NODES])
def lay_out(model: ir.Model) -> ir.Model:
    layout = Layout(model.graph.name or "model")
    for old in model.graph.inputs:
        _add_input(layout, old)
    for node in model.graph:
        op = op_of(node)
        if not isinstance(op, IntegerOp):
            view = layout.input_view(node)
            index = view.index.reshape(shape_of(node.outputs[0]))
            layout.views[node.outputs[0]] = View(view.base, index)
        elif isinstance(op, QLoop):
            loop(layout, node, op, lay_out)
        elif type(op) not in ABSORB or not ABSORB[type(op)](layout, node, op):
            layout.keep(node, op)
    for old in port_outputs(model.graph):
        _add_output(layout, old)
    new_states = filter(is_state, layout.builder.graph.inputs)
    for (_, old), new in zip(states_of(model.graph), new_states, strict=True):
        _add_output(layout, old, port_of(new).perm)
    remove_unused(layout.builder.graph)
    return layout.builder.model


def _add_input(layout: Layout, old: ir.Value) -> None:
    port, shape = port_of(old), shape_of(old)
    image = _first_image(old, positions(shape))
    if image is not None and image.size == np.prod(shape):
        wanted = np.argsort(image.ravel()).reshape(shape)
        port = replace(port, perm=ordering_perm(wanted, image.shape) or port.perm)
    if is_state(old):
        port = replace(port, perm=_window_perm(old) or port.perm)
    value = layout.builder.input(name_of(old), port.stored_shape, qparams(old))
    set_port(value, port)
    if is_state(old):
        mark_state(value)
    is_converted = any(isinstance(op_of(node), ConversionOp) for node in old.consumers())
    if is_converted and image is not None and image.size == np.prod(shape):
        value = layout.builder.reshape(value, image.shape)  # with the same rows, it works in place
    layout.views[old] = View(value, positions(port.stored_shape).transpose(np.argsort(port.perm)))


def _window_perm(state: ir.Value) -> tuple[int, ...] | None:
    """For a history: the order in which a convolution wants the window that it is joined into."""
    value = state
    while (node := sole_consumer(value)) and len(shape_of(node.outputs[0])) == len(shape_of(state)):
        value = node.outputs[0]
        if isinstance(op_of(node), QConcat):
            return _wanted_perm(value)
        if not isinstance(op_of(node), QCopy):
            break
    return None


def _first_image(value: ir.Value, index: Array) -> Array | None:
    """The order in which the first convolution or pool wants the input that `index` counts."""
    for node in value.consumers():
        op, output = op_of(node), node.outputs[0]
        if isinstance(op, WindowOp):
            return index
        found = None
        if isinstance(op, QCopy):
            found = _first_image(output, index.ravel()[op.index()])
        elif isinstance(op, QResample) or (isinstance(op, QConcat) and index.ndim == 4):
            found = _through(node, index)
        elif shape_of(output) == index.shape:
            found = _first_image(output, index)
        if found is not None:
            return found
    return None


def _through(node: ir.Node, index: Array) -> Array | None:
    """`_first_image`, past a node that changes sizes but leaves each axis where it was."""
    perm = _wanted_perm(node.outputs[0])
    return None if perm is None else index.transpose(perm)


def _wanted_perm(value: ir.Value) -> tuple[int, ...] | None:
    shape = shape_of(value)
    image = _first_image(value, positions(shape))
    if image is None or image.size != np.prod(shape):
        return None
    return ordering_perm(np.argsort(image.ravel()).reshape(shape), image.shape)


def _add_output(layout: Layout, old: ir.Value, perm: tuple[int, ...] | None = None) -> None:
    """In the order in which it lies, unless it must have that of `perm`."""
    port, view = port_of(old), layout.views[old]
    if perm is None and view.is_permutation:
        perm = ordering_perm(view.index, shape_of(view.base))
    port = replace(port, perm=perm or port.perm)
    value = layout.arranged(old, lambda index: index.transpose(port.perm), port.name)
    if value.is_graph_input() or value.is_graph_output():
        value = layout.builder.reshape(value, port.stored_shape, always=True)
    set_port(value, port)
    layout.builder.graph.outputs.append(value)
