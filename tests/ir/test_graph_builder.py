from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from capsc.ir.builder import Builder, qparams
from capsc.ir.editing import collect_initializers, remove_unused
from capsc.ir.graph import new_model, shape_of
from capsc.ir.graph_builder import GraphBuilder, Names
from capsc.ir.ops import DynamicRouting, IntegerOp, op_of
from capsc.ir.quantization import QuantParams


def with_input(shape=(1, 4)):
    builder = GraphBuilder(new_model("test").graph)
    builder.graph.inputs.append(x := builder.new_tensor("x", shape))
    return builder, x


def test_a_name_is_handed_out_once_and_never_if_it_is_reserved():
    names = Names()
    names.reserve(["a_3"])
    assert [names.fresh("a") for _ in range(3)] == ["a", "a_2", "a_4"]
    assert names.peek("a") == names.peek("a") == names.fresh("a") == "a_5"


def test_nodes_go_in_order_before_the_insertion_point():
    builder, x = with_input()
    builder.emit("Relu", [x], [builder.new_tensor("y", (1, 4))], "last")
    early = GraphBuilder(builder.graph, before=builder.graph[0])
    for op_type in ("Abs", "Neg"):
        early.emit(op_type, [x], [early.new_tensor("t", (1, 4))], "early")
    assert [(node.op_type, node.name, node.outputs[0].name) for node in builder.graph] == [
        ("Abs", "early", "t"),
        ("Neg", "early_2", "t_2"),
        ("Relu", "last", "y"),
    ]


def test_an_integer_reshape_keeps_its_parameters_and_numbers_its_name_with_a_dot():
    builder, params = Builder("test"), QuantParams(0.5, 3)
    x = builder.input("x", (1, 4), params)
    assert builder.reshape(x, (1, 4)) is x
    views = [builder.reshape(x, shape) for shape in [(2, 2), (4, 1)]]
    assert [(view.name, shape_of(view), qparams(view)) for view in views] == [
        ("x.reshaped", (2, 2), params),
        ("x.reshaped.2", (4, 1), params),
    ]


def test_each_output_of_an_integer_op_has_its_own_shape_type_and_parameters():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class CopyAndTotal(IntegerOp):
        def output_shapes(self, shape):
            return [shape, (1,)]

    del IntegerOp.REGISTRY["CopyAndTotal"]
    builder, params = Builder("test"), [QuantParams(0.5, 3), QuantParams(0.25, 0, bits=16)]
    x = builder.input("x", (1, 4), params[0])
    outputs = builder.add_multi_output(CopyAndTotal(), [x], params, "both")
    assert list(builder.graph[0].outputs) == outputs
    assert [(y.name, shape_of(y), y.dtype, qparams(y)) for y in outputs] == [
        ("both", (1, 4), ir.DataType.INT8, params[0]),
        ("both.2", (1,), ir.DataType.INT16, params[1]),
    ]


def test_removing_dead_nodes_keeps_the_empty_inputs_by_which_an_op_finds_its_constants():
    builder, x = with_input((1, 3, 2))
    graph, weights = builder.graph, np.ones((3, 2, 4, 2), np.float32)
    unread = builder.new_constant("unread", np.ones(1, np.float32))
    builder.emit("Add", [x, unread], [builder.new_tensor("dead", (1, 3, 2))], "dead")
    graph.outputs.append(y := builder.new_tensor("y", (1, 2, 4)))
    builder.insert(DynamicRouting(weights=weights).to_node(graph, [x], y, "routing"))
    remove_unused(graph)
    assert list(graph.initializers) == ["y.weights"]
    assert [op_of(node).weights.shape for node in graph] == [weights.shape]


def test_initializers_are_collected_in_order_of_first_use():
    builder, x = with_input()
    a, b = (builder.new_constant(name, np.ones(1, np.float32)) for name in "ab")
    loose = ir.Value(name="loose", const_value=ir.tensor(np.ones(1, np.float32)))
    builder.emit("Sum", [x, b, loose, a, b], [builder.new_tensor("y", (1, 4))], "sum")
    collect_initializers(builder.graph)
    assert list(builder.graph.initializers) == ["b", "loose", "a"]
