"""Sums, tables and softmax: the ops that make each row from the same row of their inputs."""

import math
from collections.abc import Callable

from capsc.backends.api import EmitContext, Kernel, KernelTable, requantization
from capsc.backends.emit.c_source import Field
from capsc.ir.graph import dtype_of
from capsc.ir.ops import QAdd, QArgMax, QCurve, QSoftmax, QTable
from capsc.ir.plan import Layer, Variant


def _kernel(
    layer: Layer, module: str, value_cycles: int, fields: Callable[[EmitContext], dict[str, Field]]
) -> Kernel:
    def emit(ctx: EmitContext) -> str:
        names = ("input",) if len(layer.inputs) == 1 else ("a", "b")
        tensors = zip((*names, "output"), (*layer.inputs, layer.output), strict=True)
        buffers: dict[str, Field] = {name: ctx.buffer(value) for name, value in tensors}
        return ctx.call(module, buffers | fields(ctx), "row")

    return Kernel([Variant(cycles=value_cycles * math.prod(layer.input_shapes[0]))], emit)


def add(layer: Layer, op: QAdd) -> Kernel:
    fields: dict[str, Field] = {
        "a_weight": op.weights[0],
        "b_weight": op.weights[1],
        "bias": op.bias,
        "multiplier": op.multiplier.item(),
        "requantization": requantization(op),
    }
    return _kernel(layer, "add", 26, lambda ctx: fields)


def table(layer: Layer, op: QTable) -> Kernel:
    def fields(ctx: EmitContext) -> dict[str, Field]:
        return {"table": ctx.array("table", op.table), "output_bytes": op.bits // 8}

    return _kernel(layer, "table", 9, fields)


def curve(layer: Layer, op: QCurve) -> Kernel:
    def fields(ctx: EmitContext) -> dict[str, Field]:
        return {
            "table": ctx.array("table", op.table),
            "last": len(op.table) - 1,
            "origin": op.origin,
            "precision": op.precision,
            "shift": op.table_shift,
            "output_bytes": op.bits // 8,
        }

    return _kernel(layer, "curve", 70, fields)


def softmax(layer: Layer, op: QSoftmax) -> Kernel:
    fields: dict[str, Field] = {
        "input_bytes": dtype_of(layer.inputs[0]).itemsize,
        "size": op.size,
        "slope": op.slope,
        "slope_shift": op.slope_shift,
        "log": op.log,
        "multiplier": op.multiplier.item(),
        "requantization": requantization(op),
    }
    return _kernel(layer, "softmax", 80, lambda ctx: fields)


def argmax(layer: Layer, op: QArgMax) -> Kernel:
    fields: dict[str, Field] = {
        "input_bytes": dtype_of(layer.inputs[0]).itemsize,
        "size": layer.input_shapes[0][-1],
        "sign": op.sign,
        "last": op.last,
        "zero_point": op.zero_point,
    }
    return _kernel(layer, "argmax", 14, lambda ctx: fields)


KERNELS: KernelTable = {QArgMax: argmax, QAdd: add, QCurve: curve, QSoftmax: softmax, QTable: table}
