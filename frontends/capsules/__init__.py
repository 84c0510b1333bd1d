"""Recognising capsule ops by what they compute, however they are spelled."""

import onnx_ir as ir

from capsc.frontends.capsules.masks import refuse_label_inputs
from capsc.frontends.capsules.routing import fuse_routing
from capsc.frontends.capsules.softmax import fuse_softmaxes
from capsc.frontends.capsules.squash import fuse_lengths, fuse_squashes
from capsc.frontends.capsules.unfused import Unfused, unfused_routings
from capsc.ir.editing import collect_initializers

__all__ = ["Unfused", "recognize", "refuse_label_inputs", "unfused_routings"]


def recognize(graph: ir.Graph) -> None:
    """Requires a canonical graph, and leaves one. Each rewrite is checked numerically."""
    fuse_softmaxes(graph)
    fuse_squashes(graph)
    fuse_routing(graph)
    fuse_lengths(graph)
    collect_initializers(graph)  # in the tracer's order, so that a converted model loads unchanged
