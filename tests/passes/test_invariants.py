"""What a pass requires and ensures is checked, and a graph that breaks it is caught."""

from dataclasses import replace

import numpy as np
import onnx_ir as ir
import pytest
from onnx_ir.passes import PostconditionError, PreconditionError

from capsc.frontends import load_model
from capsc.ir.data import InMemory
from capsc.ir.editing import set_op
from capsc.ir.graph import shape_of
from capsc.ir.ops import QConv
from capsc.ir.quantization import QPARAMS_KEY
from capsc.passes import invariants
from capsc.passes.base import CHECKS_VARIABLE, graph_pass
from capsc.passes.fuse.running_pools import run_pools_by_rows
from capsc.passes.layout import lay_out
from capsc.passes.prune.crop import crop
from capsc.passes.quantize import quantize
from capsc.passes.quantize.calibrate import calibrate
from capsc.passes.simplify import simplify
from support import floats


@pytest.fixture
def source():
    body = "a = Conv(x, w)  b = GlobalAveragePool(a)  c = Flatten(b)  y = MatMul(c, m)"
    text = f"g (float[1,2,7,6] x) => (float[] y) {{ {body} }}"
    proto = floats.model_of(text, w=(4, 2, 3, 3), m=(4, 3))
    model = load_model(proto)
    simplify(model)
    return model, calibrate(model, InMemory(floats.noise(proto, 2)))


@pytest.fixture
def integer(source):
    return lay_out(quantize(*source))


def first(model, op_type):
    return next(node for node in model.graph if node.op_type == op_type)


def test_passes_out_of_order_are_caught(source, integer):
    with pytest.raises(PreconditionError, match="lay_out requires an integer graph"):
        lay_out(source[0])
    with pytest.raises(PreconditionError, match="quantize requires a canonical float graph"):
        quantize(integer, source[1])
    with pytest.raises(PreconditionError, match="crop requires the final layout"):
        crop(quantize(*source))
    run_pools_by_rows(integer)
    with pytest.raises(PreconditionError, match="crop requires no running pools"):
        crop(integer)


def test_a_gemm_in_another_form_is_not_simplified(source):
    first(source[0], "Gemm").attributes["alpha"] = ir.AttrFloat32("alpha", 2.0)
    with pytest.raises(PreconditionError, match="requires a simplified graph"):
        quantize(*source)


def drop_qparams(model):
    del first(model, "QConv").outputs[0].metadata_props[QPARAMS_KEY]


def misstate_shape(model):
    value = first(model, "QConv").outputs[0]
    value.shape = ir.Shape(shape_of(value)[::-1])


def changed_conv(**fields):
    def change(model):
        node = first(model, "QConv")
        set_op(node, replace(QConv.from_node(node), **fields))

    return change


def move_first_node_last(model):
    node = model.graph[0]
    model.graph.remove(node)
    model.graph.append(node)


@pytest.mark.parametrize(
    ("damage", "invariant", "message"),
    [
        (drop_qparams, invariants.INTEGER, "no quantization parameters"),
        (misstate_shape, invariants.INTEGER, "to tensors of shapes"),
        (changed_conv(bits=16), invariants.INTEGER, "writes int16"),
        (changed_conv(input_bits=16), invariants.INTEGER, "takes int16"),
        (move_first_node_last, invariants.INTEGER, "no earlier node"),
        (changed_conv(weights=np.ones((4, 3, 3, 7), np.int8)), invariants.HWC, "its channels"),
        (lambda model: model.graph.outputs.clear(), invariants.NO_UNUSED_NODES, "nothing reads"),
        (lambda model: model.graph.inputs[0].metadata_props.clear(), invariants.PORTS, "has none"),
    ],
)
def test_a_pass_that_breaks_its_promise_is_caught(integer, damage, invariant, message):
    with pytest.raises(PostconditionError, match=message):
        graph_pass(requires=[invariant], ensures=[invariant])(damage)(integer)


def test_the_model_that_is_returned_is_the_one_that_is_checked(source, integer):
    with pytest.raises(PostconditionError):
        graph_pass(ensures=[invariants.INTEGER])(lambda model: source[0])(integer)


def test_checks_are_off_unless_asked_for(source, monkeypatch):
    monkeypatch.delenv(CHECKS_VARIABLE)
    assert graph_pass(requires=[invariants.INTEGER])(lambda model, n: n)(source[0], n=3) == 3
