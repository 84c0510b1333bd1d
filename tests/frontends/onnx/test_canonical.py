import numpy as np
import onnx
import pytest

from capsc.frontends import ImportOptions, load_model
from capsc.ir.errors import CapscError
from capsc.ir.graph import DOMAIN, OPSET, dtype_of, shape_of, tensors
from capsc.ir.ops import to_proto
from capsc.ir.session import Session
from support import shared
from support.capsnets import capsnet
from support.dialects import draw
from support.floats import model_of
from support.graphs import op_types, parse

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")

CAPSNETS = {
    "paper/caps_net_mnist": ["Squash", "DynamicRouting", "Length"],
    "paper/caps_net_cifar": ["Squash", "DynamicRouting", "Length"],
    "paper/caps_net_snorb": ["Squash", "DynamicRouting", "Length"],
    "capsnets/fsanet_1x1_pytorch": ["DynamicRouting"],
    "capsnets/keras_decoder": ["Squash", "DynamicRouting", "Length"],
    "capsnets/keras_shared": ["DynamicRouting", "Length"],
    "capsnets/torch_attention": ["Squash", "AttentionRouting", "Length"],
    "capsnets/torch_input_softmax": ["Squash", "DynamicRouting", "Length"],
    "capsnets/torch_prior_decoder": ["Squash", "DynamicRouting", "Length"],
    "capsnets/torch_textbook": ["Squash", "DynamicRouting", "Length"],
}
CNNS = """espdl_streaming imu_vowel_stm32 mnist-8/model mnist_burn mnist_lenet5 st_yamnet_256
    st_mobilenet_v2_035_128 super-resolution-10 version-RFB-320"""


@pytest.mark.parametrize(
    "name", [*CAPSNETS, *(f"cnn/{n}" for n in CNNS.split()), "mlperf/ic_float"]
)
def test_real_models_load_in_canonical_form(load_checked, name):
    model = load_checked(onnx.load(shared(f"models/{name}.onnx")))
    graph = model.graph
    assert [node.op_type for node in graph if node.domain == DOMAIN] == CAPSNETS.get(name, [])
    assert not {"Constant", "Dropout", "Identity", "Loop", "Shape"} & set(op_types(model))
    assert all(dtype_of(value) == np.float32 for value in (*graph.inputs, *graph.outputs))
    assert all(shape_of(value)[0] == 1 for value in graph.inputs)
    assert all(value.uses() or value.is_graph_output() for value in tensors(graph))
    assert len({node.name for node in graph}) == len(graph)
    assert model.opset_imports[""] == OPSET
    onnx.checker.check_model(to_proto(model), full_check=True)


@pytest.mark.parametrize("seed", range(4))
def test_loading_is_repeatable_and_a_converted_model_loads_unchanged(seed):
    source = capsnet(draw(seed, front=True))
    source.metadata_props.add(key="note", value="kept")
    before = source.SerializeToString()
    converted = to_proto(load_model(source))
    assert source.SerializeToString() == before
    assert to_proto(load_model(source)) == converted
    assert to_proto(load_model(converted)) == converted
    assert converted.metadata_props[0].value == "kept"


@pytest.mark.parametrize(
    ("opset", "body"),
    [
        (7, "y = Softmax(x)"),
        (11, "y = LogSoftmax<axis=2>(x)"),
        (7, "y = Clip<max=0.5>(x)"),
        (7, "y = Pad<pads=[0, 0, 1, 0, 0, 0, 0, 2], value=3.0>(x)"),
        (9, "y = Slice<starts=[1], ends=[9], axes=[3]>(x)"),
        (11, "a, y = Split<axis=3, split=[1, 3]>(x)"),
        (13, "a, y = Split<axis=3>(x)"),
        (9, "a = Unsqueeze<axes=[1]>(x) y = Squeeze(a)"),
        (17, "y = ReduceMean<axes=[1, 2], keepdims=0>(x)"),
        (7, "y = Upsample<scales=[1.0, 1.0, 2.0, 3.0]>(x)"),
        (10, 's = Constant<value=float[4] {1, 1, 2, 2}>() y = Resize<mode="linear">(x, s)'),
        (9, "y, at = TopK<k=2>(x)"),
        (7, "d, mask = Dropout<ratio=0.5>(x) y = Relu(d)"),
        (23, "w = Constant<value_floats=[1.0, 2.0, 3.0, 4.0]>() y = RMSNormalization(x, w)"),
        (24, "y = Swish<alpha=2.0>(x)"),
    ],
)
def test_an_op_of_another_opset_keeps_its_meaning(load_checked, opset, body):
    model = load_checked(parse(f"g (float[N, 2, 3, 4] x) => (float[] y) {{ {body} }}", opset))
    onnx.checker.check_model(to_proto(model), full_check=True)


@pytest.mark.parametrize(
    ("at", "updates", "op", "ops"),
    [
        ("[1, 1, 2] at = {0, -2}", "1, 1, 4", "ScatterND", ["Slice", "Slice", "Concat"]),
        ("[2, 3] at = {0, 1, 1, 0, 1, 2}", "2", "ScatterND", None),
        ("[2, 2] at = {0, 2, 0, 0}", "2, 4", "ScatterND", ["Concat", "Gather"]),
        ("[1, 2] at = {0, 0}", "1, 4", 'ScatterND<reduction="add">', None),
        ("[1, 3, 1] at = {3, 3, 3}", "1, 3, 1", "ScatterElements<axis=-1>", ["Slice", "Concat"]),
        ("[1, 2, 1] at = {2, 0}", "1, 2, 1", 'ScatterElements<axis=1, reduction="mul">', None),
    ],
)
def test_assignment_to_a_fixed_part_becomes_moves(load_checked, at, updates, op, ops):
    text = f"""g (float[1, 3, 4] x, float[1, {updates}] u) => (float[] y)
        <int64{at}, int64[1] zero = {{0}}> {{ v = Squeeze(u, zero)  y = {op}(x, at, v) }}"""
    found = op_types(load_checked(parse(text)))
    assert found == ops if ops else set(found) <= {"Add", "Concat", "Gather", "Mul", "Slice"}


@pytest.mark.parametrize(
    ("at", "op"),
    [
        ("[2, 2] at = {0, -1, 0, 1}", "GatherND"),
        ("[1, 3, 1] at = {2, 0, 3}", "GatherND<batch_dims=2>"),
        ("[1, 2, 2] at = {2, 0, -1, 1}", "GatherElements<axis=1>"),
    ],
)
def test_indexing_by_constants_becomes_a_gather(load_checked, at, op):
    text = f"g (float[1, 3, 4] x) => (float[] y) <int64{at}> {{ y = {op}(x, at) }}"
    assert op_types(load_checked(parse(text))) == ["Gather"]


def test_indexing_by_constants_must_be_valid(load_checked):
    text = """g (float[1, 3, 4] x) => (float[] y) <int64[1, 2] at = {0, 1}> {
        y = GatherND<batch_dims=9>(x, at) }"""
    with pytest.raises(CapscError, match="not valid on inputs"):
        load_checked(parse(text))


@pytest.mark.parametrize(
    ("branches", "filler", "ops"),
    [("x, c", 0, {"Mul"}), ("c, x", -2.5, {"Add", "Mul"}), ("c, x", -1e9, {"Where"})],
)
def test_a_fixed_mask_becomes_arithmetic_unless_it_fills_in_infinity(
    load_checked, branches, filler, ops
):
    constants = f"bool[3, 1] mask = {{1, 0, 1}}, float c = {{{filler:.1f}}}"
    text = f"g (float[1, 3, 4] x) => (float[] y) <{constants}> {{ y = Where(mask, {branches}) }}"
    assert set(op_types(load_checked(parse(text)))) == ops


@pytest.mark.parametrize("axis", [2**32, -(2**40)])
def test_an_axis_whose_low_bits_look_valid_is_refused(load_checked, axis):
    text = f"g (float[1, 4] x) => (float[] y) {{ y = Softmax<axis={axis}>(x) }}"
    with pytest.raises(CapscError, match=f"no axis {axis}"):
        load_checked(parse(text))


def test_a_loop_that_fills_a_tensor_ends_as_one_concat(load_checked):
    steps = [
        f"at{j} = Constant<value=int64[1, 2] {{0, {j}}}>() u{j} = {op}(x) "
        f"t{j + 1} = ScatterND(t{j}, at{j}, u{j})"
        for j, op in enumerate(["Relu", "Tanh", "Neg"])
    ]
    text = f"""g (float[1, 4] x) => (float[] t3) <int64[3] shape = {{1, 3, 4}}>
        {{ t0 = ConstantOfShape(shape) {" ".join(steps)} }}"""
    assert op_types(load_checked(parse(text))) == ["Relu", "Tanh", "Neg", "Concat"]


def graph(body, functions=""):
    constants = "int64 zero = {0}, int64 one = {1}, int64 three = {3}, bool yes = {1}"
    return parse(f"g (float[N, 3, 2] x) => (float[] y) <{constants}> {{ {body} }} {functions}")


BRANCHES = """If<then_branch = a () => (float[] t) { t = Relu(x) },
                 else_branch = b () => (float[] e) { e = Tanh(x) }>"""
COUNTDOWN = """Loop<body = b (int64 i, bool c, float[] s) => (bool more, float[] t, float[] row) {
    more = Less(i, one)  t = Tanh(s)  row = Identity(s) }>"""
FUNCTION = '<domain: "my", opset_import: ["": 21, "my": 1]>'


@pytest.mark.parametrize(
    ("body", "functions", "ops"),
    [
        (f"s = Shape(x) n = Gather(s, zero) c = Equal(n, one) y = {BRANCHES}(c)", "", ["Relu"]),
        (f"y, rows = {COUNTDOWN}(three, yes, x)", "", ["Tanh", "Tanh"]),
        (f'last, y = {COUNTDOWN}("", yes, x)', "", ["Tanh", "Concat"]),
        (
            """s = ReduceSum<keepdims=0>(x)
            t, y = Scan<num_scan_inputs=1, scan_input_axes=[1], scan_input_directions=[1],
                scan_output_axes=[1], body = b (float[] a, float[] r) => (float[] n, float[] o) {
                    n = Neg(a)  o = Add(a, r) }>(s, x)""",
            "",
            ["ReduceSum", "Split", "Neg", "Add", "Neg", "Add", "Add", "Concat"],
        ),
        (
            """s = SplitToSequence<axis=1, keepdims=0>(x)  a = SequenceAt(s, one)  r = Relu(a)
            t = SequenceErase(s)  u = SequenceInsert(t, r, zero)
            y = ConcatFromSequence<axis=2, new_axis=1>(u)""",
            "",
            ["Split", "Relu", "Concat"],
        ),
        (
            "y = my.outer<slope=0.3>(x)",
            f"""{FUNCTION} outer <slope> (a) => (b) {{ b = my.inner<k: float = @slope>(a) }}
            {FUNCTION} inner <k> (a) => (b) {{ b = LeakyRelu<alpha: float = @k>(a) }}""",
            ["LeakyRelu"],
        ),
        ("a = Relu(x) b = Relu(x) y = Add(a, b)", "", ["Relu", "Add"]),
        ("d = Cast<to=11>(x) e = Exp(d) y = Cast<to=1>(e)", "", ["Exp"]),
    ],
)
def test_what_shapes_and_constants_decide_is_unrolled(load_checked, body, functions, ops):
    assert op_types(load_checked(graph(body, functions))) == ops


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (
            f"m = ReduceMax<keepdims=0>(h) c = Cast<to=9>(m) y = {BRANCHES}(c)",
            "its condition depends",
        ),
        ("y = NonZero(h)", "shape of its result depends on the data"),
        ("y = my.Magic(h)", "not a standard ONNX op"),
        ("y = RandomNormalLike(h)", "inference mode"),
        ("y = MatMul(h, h)", r"not valid on inputs of shape \[1, 3, 2\], \[1, 3, 2\]"),
        ("y = Relu<slope=2>(h)", "slope"),
    ],
)
def test_a_refusal_gives_the_cause_and_a_flag_that_works(body, cause):
    proto = graph(f"h = Abs(x) {body}")
    with pytest.raises(CapscError, match=cause) as refusal:
        load_model(proto)
    (name,) = refusal.value.next_step.split("'")[1::2]
    assert op_types(load_model(proto, ImportOptions(outputs=(name,))))[0] == "Abs"


def test_outputs_keep_their_names_and_order_and_unused_inputs_go(load_checked):
    proto = parse("""g (float[1, 2] spare, float[1, 2] x) => (float[] b, float[] a, float[] same) {
        r = Relu(x)  a = Identity(r)  b = Identity(r)  same = Identity(x) }""")
    model = load_model(proto)
    assert [value.name for value in model.graph.inputs] == ["x"]
    assert [value.name for value in model.graph.outputs] == ["b", "a", "same"]
    onnx.checker.check_model(to_proto(model), full_check=True)


def test_an_unknown_output_is_answered_with_similar_names():
    with pytest.raises(CapscError, match=r"(?s)no tensor 'length'.*\['lengths'\]"):
        load_model(graph("lengths = Abs(x) y = Neg(lengths)"), ImportOptions(outputs=("length",)))


def test_a_pool_has_no_window_that_starts_past_its_input(load_checked):
    pool = "MaxPool<kernel_shape=[2], strides=[2], pads=[1, 1], ceil_mode=1>"
    model = load_checked(parse(f"g (float[1, 1, 5] x) => (float[] y) {{ y = {pool}(x) }}"))
    assert model.graph.outputs[0].shape == [1, 1, 3]


def test_nodes_may_come_in_any_order():
    assert op_types(load_model(graph("y = Neg(h) h = Abs(x)"))) == ["Abs", "Neg"]


def test_a_symbolic_size_other_than_the_batch_must_be_given(load_checked):
    proto = parse("g (float[N, time] x) => (float[] y) { y = Relu(x) }")
    with pytest.raises(CapscError, match=r"(?s)Axis 1 of input 'x' .* --size time=N"):
        load_model(proto)
    assert load_checked(proto, sizes={"time": 7}).graph.outputs[0].shape == (1, 7)


def test_raw_pixels_become_a_float_input():
    model = load_model(
        parse("g (uint8[1, 4] x) => (float[] y) { t = Transpose(x) f = Cast<to=1>(t) y = Neg(f) }")
    )
    assert op_types(model) == ["Neg"]
    assert Session(to_proto(model))({"x": np.full((1, 4), 200, "f")})["y"].min() == -200


def test_a_batch_that_is_baked_into_constants_is_reduced():
    model = load_model(
        parse("""g (float[2, 2, 2] x) => (float[] y)
            <int64[2] rows = {4, 2}, int64[2] flat = {2, 4},
             float[2, 4] b = {1, 2, 3, 4, 1, 2, 3, 4}>
            { r = Reshape(x, rows)  s = Softmax(r)  f = Reshape(s, flat)  y = Add(f, b) }""")
    )
    y = Session(to_proto(model))({"x": np.zeros((1, 2, 2), "f")})["y"]
    np.testing.assert_array_equal(y, [[1.5, 2.5, 3.5, 4.5]])


def test_a_batch_whose_samples_are_treated_differently_is_refused():
    text = "g (float[2, 1] x) => (float[] y) <float[2, 1] b = {1, 2}> { y = Add(x, b) }"
    with pytest.raises(CapscError, match="fixed batch of 2"):
        load_model(parse(text))


@pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")
def test_a_negative_axis_in_a_permutation_counts_from_the_end():
    text = "g (float[1, 2, 3, 4] x) => (float[] y) { y = Transpose<perm=[0, -1, 1, 2]>(x) }"
    x = np.arange(24, dtype="f").reshape(1, 2, 3, 4)
    y = Session(to_proto(load_model(parse(text))))({"x": x})["y"]
    np.testing.assert_array_equal(y, x.transpose(0, 3, 1, 2), strict=True)


def test_a_constant_that_differs_along_the_batch_is_not_cut_to_its_first_row():
    proto = model_of("m (float[3,4] x) => (float[3,4] y) { y = PRelu(x, s) }", s=(3, 4))
    with pytest.raises(CapscError, match=r"fixed batch of 3.*PRelu"):
        load_model(proto)
