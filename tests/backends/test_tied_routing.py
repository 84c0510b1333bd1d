"""Routing weights that the source tiles or repeats are stored once."""

from dataclasses import replace

import numpy as np
import onnx_ir as ir
import pytest

import capsc
from capsc.compiler import pipeline
from capsc.ir.ops import QRouting, op_of, to_proto
from capsc.ir.targets import TARGETS
from support import layers
from support.integer import Graph, assert_exact, stimuli

KINDS, COPIES = 4, 66
ORDERS = {
    "tiled": np.tile(np.arange(KINDS), COPIES),
    "repeated": np.repeat(np.arange(KINDS), COPIES),
}


def tied(order, **dialect):
    source = layers.float_routing(np.random.default_rng(0), (KINDS, 5, 6, 4), **dialect)
    return replace(source, weights=source.weights[ORDERS[order]] / 8)


@pytest.mark.parametrize("target", ["host", "cortex-m4", "cortex-m55"])
def test_the_kernels_equal_the_reference(target):
    graph = Graph()
    for order, bits in (("tiled", 8), ("repeated", 8), ("tiled", 4)):
        op = layers.integer_routing(tied(order), KINDS * COPIES, bits=bits)
        graph.add(op, graph.input((1, KINDS * COPIES, 4)))
    model = graph.model()
    program, _ = pipeline.emit(model, pipeline.Settings(target=TARGETS[target]))
    assert "_tied" in program.files["model.c"]
    assert_exact(model, target, feeds={name: x[:2] for name, x in stimuli(model).items()})


@pytest.mark.parametrize("order", ORDERS)
def test_copies_stay_equal_when_rounding_learns_from_data(tmp_path, order):
    shape = (1, KINDS * COPIES, 4)
    calib = np.random.default_rng(0).normal(size=(32, *shape[1:])).astype(np.float32)
    proto = to_proto(layers.single_op_model(tied(order), shape))
    capsc.compile(proto, target="cortex-m4", calib=calib).save(tmp_path / "build")
    graph = ir.load(tmp_path / "build/onnx/integer.onnx").graph
    (op,) = [op for node in graph if isinstance(op := op_of(node), QRouting)]
    assert len(np.unique(op.weights, axis=0)) == KINDS
