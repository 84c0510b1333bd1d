import re
from dataclasses import replace

import numpy as np
import pytest

from capsc.frontends import ImportOptions, load_model
from capsc.frontends.capsules import unfused_routings
from capsc.ir.errors import CapscError, CapscWarning, NodeError
from capsc.ir.ops import AttentionRouting, DynamicRouting
from support.capsnets import CapsNet, capsnet
from support.dialects import LEAKS, Dialect, Layer, draw
from support.graphs import only, op_types, parse
from support.near_misses import (
    BiasInFirstPass,
    ClippedFarOut,
    EpsilonDiffersByPass,
    ExtraTerm,
    LeakOverInputs,
    NoSquash,
    OneOddPass,
    ShowsCouplings,
    SoftplusCouplings,
    scaled,
)
from support.sketch import Tensor

pytestmark = pytest.mark.filterwarnings("error::capsc.ir.errors.CapscWarning")

SPREADS = (0.1, 1, 5)


def with_layer(**options):
    return Dialect(layers=(Layer(**options),))


@pytest.mark.parametrize("seed", range(200))
def test_every_dialect_is_fused_and_agrees_with_onnxruntime(load_checked, seed):
    dialect = draw(seed, front=seed % 4 == 0, any_coupling=True)
    ops = op_types(load_checked(capsnet(dialect)))
    expected = ["Squash"] * (dialect.primary_squash is not None)
    expected += ["AttentionRouting" if x.attention else "DynamicRouting" for x in dialect.layers]
    expected += {"vectors": [], "softmax": ["Length", "Softmax"]}.get(dialect.head, ["Length"])
    assert [op for op in ops if op not in ("Conv", "Relu", "Concat")] == expected


@pytest.mark.parametrize("over", ["i", "j"])
@pytest.mark.parametrize("weights", ["jidk", "ijdk", "jikd"])
def test_axes_are_told_apart_when_all_sizes_are_equal(load_checked, over, weights):
    dialect = replace(with_layer(size=4, softmax_over=over, weights=weights), capsules=4)
    op = only(load_checked(capsnet(dialect), SPREADS), DynamicRouting)
    assert op.softmax_over == {"i": "inputs", "j": "outputs"}[over]
    assert (op.prior, op.bias, op.agreement_scale) == (None, None, 1)


@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("coupling", ["sigmoid", *LEAKS])
def test_leaky_and_sigmoid_couplings_are_fused(load_checked, coupling, prior):
    proto = capsnet(with_layer(coupling=coupling, prior=prior))
    op = only(load_checked(proto, SPREADS), DynamicRouting)
    assert op.coupling == ("leaky" if coupling in LEAKS else "sigmoid")
    assert (op.prior is not None) == prior


@pytest.mark.parametrize("bias_in", ["all", "last"])
def test_a_bias_is_kept_to_its_passes_and_defaults_are_not_stored(load_checked, bias_in):
    model = load_checked(capsnet(with_layer(bias=True, bias_in=bias_in)), SPREADS)
    assert only(model, DynamicRouting).bias_in == bias_in
    stored = {name for node in model.graph for name in node.attributes}
    assert stored & {"bias_in", "coupling"} == ({"bias_in"} if bias_in == "last" else set())


def test_the_weights_are_recovered_exactly_even_where_they_are_zero():
    proto = capsnet(with_layer(weights="ijdk"))
    (stored,) = [tensor for tensor in proto.graph.initializer if len(tensor.dims) == 4]
    weights = np.frombuffer(stored.raw_data, "f").reshape(stored.dims).copy()
    weights[:2] = weights[:, 1] = 0
    stored.raw_data = weights.tobytes()
    np.testing.assert_array_equal(only(load_model(proto), DynamicRouting).weights, weights)


@pytest.mark.parametrize("passes", [1, 3])
def test_shared_weights_stay_shared(passes):
    model = load_model(capsnet(with_layer(weights="k[jd]", prior=True, passes=passes)))
    assert only(model, DynamicRouting).weights.shape == (1, 4, 6, 4)


def test_a_squash_may_run_over_a_thousand_capsules(load_checked):
    dialect = replace(with_layer(squash_along="1"), capsules=1152, primary_squash="all")
    assert only(load_checked(capsnet(dialect)), DynamicRouting).squash_along == "element"


class Tempered(CapsNet):
    def agreement(self, p, v, index):
        return scaled(self, super().agreement(p, v, index), 1.02)


class ScaledCouplings(CapsNet):
    def softmax(self, logits):
        return scaled(self, super().softmax(logits), 4.0)


class BiasedPredictions(CapsNet):
    def predictions(self, u):
        return self.g.broadcast("Add", super().predictions(u), self.random("jd", 0.1))


class PredictsInEveryPass(CapsNet):
    def predictions(self, u):
        self.u, self.w = u, super().weights()
        return super().predictions(u)

    def weights(self):
        return self.w

    def agreement(self, p, v, index):
        return super().agreement(super().predictions(self.u), v, index)


def test_a_changed_constant_is_fused_as_it_is(load_checked):
    op = only(load_checked(Tempered(Dialect()).build(), SPREADS), DynamicRouting)
    assert op.agreement_scale == pytest.approx(1.02)


@pytest.mark.parametrize("net", [ScaledCouplings, BiasedPredictions, PredictsInEveryPass])
@pytest.mark.parametrize("attention", [False, True])
def test_a_variation_that_the_weights_can_absorb_is_fused(load_checked, net, attention):
    model = load_checked(net(with_layer(attention=attention, prior=True)).build(), SPREADS)
    assert only(model, AttentionRouting if attention else DynamicRouting)
    assert "MatMul" not in op_types(model)


@pytest.mark.parametrize(
    ("net", "why"),
    [
        (OneOddPass, "differs from both"),
        (ExtraTerm, "differs from both"),
        (ClippedFarOut, r"\(Min\) is no part"),
        (SoftplusCouplings, r"\(Softplus\) is no part"),
        (LeakOverInputs, "differs from both"),
        (BiasInFirstPass, "differs from both"),
        (EpsilonDiffersByPass, "squash in different ways"),
        (NoSquash, "do not end in a squash"),
        (ShowsCouplings, "'c' is an output"),
    ],
)
def test_a_near_miss_is_left_as_it_is_with_the_reason(load_checked, net, why):
    model = load_checked(net(Dialect()).build(), SPREADS)
    (unfused,) = unfused_routings(model.graph)
    assert re.search(why, unfused.why)
    assert "DynamicRouting" not in op_types(model)


class OtherEnding(CapsNet):
    """The last pass gives its sums to `ending`, not to a squash."""

    def __init__(self, dialect, ending):
        super().__init__(dialect)
        self.ending, self.inner_passes = ending, 0 if dialect.layers[0].attention else 2

    def squash(self, s, axis, gain):
        self.inner_passes -= 1
        if self.inner_passes >= 0:
            return super().squash(s, axis, gain)
        if self.ending == "both":
            return Tensor(self.g("Max", super().squash(s, axis, gain), s), s.axes)
        return Tensor(self.g(self.ending, s), s.axes)


@pytest.mark.parametrize("ending", ["Identity", "Relu", "both"])
@pytest.mark.parametrize("attention", [False, True])
@pytest.mark.parametrize(("sums", "bias"), [("mul", True), ("matmul", False)])
def test_routing_is_fused_up_to_sums_that_go_elsewhere(load_checked, ending, attention, sums, bias):
    layer = with_layer(attention=attention, sums=sums, bias=bias)
    dialect = replace(layer, primary_squash=None, head="vectors")
    model = load_checked(OtherEnding(dialect, ending).build(), SPREADS)
    assert only(model, AttentionRouting if attention else DynamicRouting).gain == "1"
    assert [value.name for value in model.graph.outputs] == ["y"]


class KeepsEveryPass(CapsNet):
    """As a `tf.while_loop` does that writes to a TensorArray."""

    def routing(self, p):
        self.passes = []
        last = super().routing(p)
        stack = self.g("Concat", *self.passes, axis=0)
        return Tensor(self.pick(stack), last.axes)

    def output(self, p, c, bias, gain):
        self.passes.append(super().output(p, c, bias, gain))
        return self.passes[-1]

    def pick(self, stack):
        return self.g("Gather", stack, [2])


class SlicesOffTheLastPass(KeepsEveryPass):
    def pick(self, stack):
        return self.g("Slice", stack, [-1], [99])


@pytest.mark.parametrize("net", [KeepsEveryPass, SlicesOffTheLastPass])
def test_a_stack_of_passes_from_which_the_last_is_taken_is_fused(load_checked, net):
    assert op_types(load_checked(net(Dialect()).build())) == ["Squash", "DynamicRouting", "Length"]


def test_self_attention_over_a_sequence_is_not_called_routing(load_checked):
    text = """g (float[1, 9, 4] x) => (float[] y) { t = Transpose<perm=[0, 2, 1]>(x)
        logits = MatMul(x, t)  c = Softmax(logits)  y = MatMul(c, x) }"""
    assert op_types(load_checked(parse(text))) == ["MatMul", "Softmax", "MatMul"]


class ConvolutionalVotes(CapsNet):
    """Each input capsule is a row of values, along which a small kernel makes its votes."""

    def predictions(self, u):
        g, kernels = self.g, self.g.random("", (8, 1, 3), 0.3)
        votes = g("Conv", g("Reshape", u, [-1, 1, self.sizes["k"]]), kernels, pads=[1, 1])
        return Tensor(g("Reshape", votes, [1, 2, 8, self.sizes["k"]]), "nidj")


def test_a_small_convolution_is_not_blown_up_into_a_large_matrix(load_checked):
    dialect = replace(with_layer(outputs=192, size=8), capsules=2, size=192)
    model = load_checked(ConvolutionalVotes(dialect).build())
    assert "Conv" in op_types(model)
    assert unfused_routings(model.graph)[0].why == "its 24 weights would become 294,912"


def test_a_convolution_is_not_fused_where_its_matrix_is_small_but_slow(load_checked):
    dialect = replace(with_layer(outputs=24, size=8), capsules=2, size=24)
    model = load_checked(ConvolutionalVotes(dialect).build())
    assert "DynamicRouting" not in op_types(model)
    assert "times as slow" in unfused_routings(model.graph)[0].why


class Decoder(CapsNet):
    def head(self, v):
        outputs = super().head(v)
        masked = self.g.broadcast("Mul", v, self.mask(outputs["y"]))
        decoded = self.g("MatMul", self.g("Flatten", masked), self.g.random("", (24, 5), 1))
        return outputs | {"image": decoded}

    def mask(self, lengths):
        self.inputs["label"] = ["batch", 4]
        return Tensor("label", "ni")


class OnlyDecoder(Decoder):
    def head(self, v):
        return {"image": super().head(v)["image"]}


class ArgMaxDecoder(Decoder):
    def mask(self, lengths):
        winner = self.g("ArgMax", self.g("Neg", lengths), axis=1, keepdims=0)
        return Tensor(self.g("Gather", np.eye(4), winner), "ni")


@pytest.mark.parametrize("net", [Decoder, OnlyDecoder])
def test_a_label_input_is_refused_with_the_flag_that_drops_it(net):
    proto = net(Dialect()).build()
    with pytest.raises(CapscError, match="Input 'label' is a label") as refusal:
        load_model(proto)
    outputs = tuple(re.findall("--output '(.*?)'", refusal.value.next_step))
    model = load_model(proto, ImportOptions(outputs=outputs))
    assert [value.name for value in model.graph.inputs] == ["x"]
    assert op_types(model)[:2] == ["Squash", "DynamicRouting"]


def test_a_decoder_that_is_asked_for_keeps_its_label():
    model = load_model(Decoder(Dialect()).build(), ImportOptions(outputs=("image",)))
    assert [value.name for value in model.graph.inputs] == ["x", "label"]


def test_refusing_a_node_of_a_decoder_names_the_outputs_that_do_without_it():
    model = load_model(ArgMaxDecoder(Dialect()).build())
    (node,) = [node for node in model.graph if node.op_type == "ArgMax"]
    assert NodeError(node, "no kernel.").next_step.endswith("with --output 'y'.")


@pytest.mark.parametrize("sums", ["mul", "matmul", "einsum"])
@pytest.mark.parametrize("layout", ["njid", "jnid"])
def test_a_fixed_batch_is_reduced_even_if_it_equals_another_size(sums, layout):
    dialect = with_layer(sums=sums, layout=layout, softmax="flat", weights="i[jd]k")
    one, four = (load_model(capsnet(replace(dialect, batch=batch))) for batch in (1, 4))
    assert [value.shape for value in four.graph.outputs] == [(1, 4)]
    np.testing.assert_array_equal(*(only(model, DynamicRouting).weights for model in (one, four)))


def test_logits_averaged_over_a_fixed_batch_are_compiled_for_one_sample_with_a_warning():
    with pytest.warns(CapscWarning, match="mixes the 3 samples"):
        model = load_model(capsnet(replace(with_layer(average_logits=True), batch=3)))
    assert op_types(model) == ["Squash", "DynamicRouting", "Length"]
