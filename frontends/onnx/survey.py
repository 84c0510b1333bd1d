"""Listing every unsupported node when tracing stops at one of them.

The shapes after that node are unknown, so later nodes are judged by their op type alone.
"""

from collections.abc import Collection

import onnx

from capsc.frontends.onnx import control, ml, source
from capsc.frontends.onnx.quantized import operators
from capsc.ir.errors import NO_KERNEL, CapscError, Fault, many_faults
from capsc.ir.graph import DOMAIN, OPSET

_READS_ONLY_SHAPE = {"EyeLike", "Shape", "Size"}
_REMOVED_ON_IMPORT = {
    "CastLike",
    "DequantizeLinear",
    "Dropout",
    "Identity",
    "QuantizeLinear",
    "Upsample",
}


def not_standard(node: onnx.NodeProto) -> str:
    return f"it is not a standard ONNX op ({source.domain_of(node) or 'ai.onnx'}::{node.op_type})."


class UntracedError(CapscError):
    """A node of the source's main graph that cannot be made static."""

    def __init__(self, proto: onnx.ModelProto, node: onnx.NodeProto, reason: str) -> None:
        super().__init__(str(_fault(node, reason)), source.advice(proto.graph, node))
        self._proto, self._node, self._reason = proto, node, reason

    def with_others(self, compiled: Collection[str]) -> CapscError:
        """A refusal that also names each node whose operator is not among those `compiled`."""
        graph, faults, ends = self._proto.graph, [], []
        inputs = {value.name for value in graph.input}
        data, blocked = set(inputs), set[str]()
        for node in graph.node:
            reads = [name for name in source.reads(node) if name in data]
            if node.op_type in _READS_ONLY_SHAPE or not (reads or node == self._node):
                continue
            data.update(node.output)
            reason = self._reason if node == self._node else self._objection(node, compiled)
            faults += [_fault(node, reason)] if reason else []
            if reason or not blocked.isdisjoint(reads):
                blocked.update(node.output)
                ends += [name for name in reads if name not in blocked and name not in inputs]
        kept = [value.name for value in graph.output if value.name in data - blocked]
        return many_faults(faults, kept + ends) if len(faults) > 1 else self

    def _objection(self, node: onnx.NodeProto, compiled: Collection[str]) -> str | None:
        """Why no node of this op type can be compiled; None if one may be."""
        domain, op_type = source.domain_of(node), node.op_type
        is_function = any(
            (f.domain, f.name) == (node.domain, op_type) for f in self._proto.functions
        )
        if is_function or domain == DOMAIN or operators.handles(domain, op_type):
            return None
        if domain == ml.ML_DOMAIN:
            return ml.objection(op_type)
        if domain or not onnx.defs.has(op_type):
            return not_standard(node)
        inlined = control.handles(op_type, []) or not onnx.defs.has(op_type, OPSET)
        return (
            None if inlined or op_type in _REMOVED_ON_IMPORT or op_type in compiled else NO_KERNEL
        )


def _fault(node: onnx.NodeProto, reason: str) -> Fault:
    return Fault(node.name or next(filter(None, node.output)), node.op_type, reason)
