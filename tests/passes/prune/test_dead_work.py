"""Rows, columns, channels and capsules that reach no output go, and no output changes."""

from dataclasses import replace

import numpy as np
import pytest

from capsc.ir import reference
from capsc.ir.graph import shape_of
from capsc.ir.plan import layers_of
from capsc.passes.prune.channels import remove_needless_channels
from capsc.passes.prune.crop import crop
from capsc.passes.prune.zero_inputs import remove_zero_inputs
from support import layers
from support.integer import Graph, assert_exact, stimuli

SAME = (1, 1, 1, 1)


def shapes_after(transform, shape, *ops):
    graph = Graph()
    x = graph.input(shape)
    for op in ops:
        x = graph.add(op, x)
    model = graph.model()
    feeds = stimuli(model)
    before = reference.evaluate(model, feeds)
    assert len(np.unique(before[0])) > 2
    transform(model)
    np.testing.assert_array_equal(reference.evaluate(model, feeds)[0], before[0])
    for layer in layers_of(model.graph):
        assert layer.op.output_shape(*layer.input_shapes) == shape_of(layer.output)
    return [shape_of(layer.output)[1:] for layer in layers_of(model.graph)]


def conv(inputs, outputs, window=(3, 3), **geometry):
    op = layers.conv(np.random.default_rng(inputs + outputs), inputs, outputs, window, **geometry)
    return replace(op, zero_point=0, low=-128, high=127)


def dead(op, channels, level=-1):
    """Those channels saturate, whatever the input."""
    bias = op.bias.copy()
    bias[channels] = level << 24
    return replace(op, bias=bias)


def test_unread_rows_and_columns_are_cropped_all_the_way_back():
    ops = conv(2, 4), conv(4, 4, strides=(2, 2)), conv(4, 4, strides=(2, 3))
    assert shapes_after(crop, (1, 16, 18, 2), *ops) == [(11, 13, 4), (5, 6, 4), (2, 2, 4)]


def test_nothing_is_cropped_where_a_window_reaches_the_padding():
    ops = conv(2, 4), conv(4, 4, strides=(2, 2), pads=(0, 0, 1, 1))
    assert shapes_after(crop, (1, 10, 10, 2), *ops)[0] == (8, 8, 4)


def test_channels_that_nothing_reads_go_through_a_depthwise_layer():
    last = conv(16, 4)
    last.weights[..., 3:12] = 0
    ops = conv(2, 16), conv(16, 16, groups=16), last
    shapes = shapes_after(remove_needless_channels, (1, 9, 9, 2), *ops)
    assert [shape[2] for shape in shapes] == [8, 8, 4]


@pytest.mark.parametrize("level", [-1, 1])
def test_constant_channels_fold_into_the_next_bias(level):
    ops = dead(conv(2, 12), slice(2, 10), level), conv(12, 12, groups=12), conv(12, 4)
    assert shapes_after(remove_needless_channels, (1, 9, 9, 2), *ops)[0][2] == 4


@pytest.mark.parametrize(("zero_point", "kept"), [(-128, 4), (5, 12)])
def test_a_constant_channel_stays_if_it_differs_from_the_padding(zero_point, kept):
    ops = (
        dead(conv(2, 12), slice(2, 10)),
        replace(conv(12, 4, pads=SAME), input_zero_point=zero_point),
    )
    assert shapes_after(remove_needless_channels, (1, 9, 9, 2), *ops)[0][2] == kept


def with_silent_capsules(**dialect):
    source = layers.float_routing(np.random.default_rng(0), (19, 3, 4, 5), extras=True, **dialect)
    source.weights[[0, 3, 4, 8, 18]] = 0
    return layers.integer_routing(source, 19)


@pytest.mark.parametrize(
    ("dialect", "shapes"),
    [
        ({"passes": 3}, [(14, 5), (3, 4)]),
        ({"attention": True, "softmax_over": "outputs"}, [(14, 5), (3, 4)]),
        ({"passes": 3, "softmax_over": "inputs"}, [(3, 4)]),
    ],
)
def test_capsules_that_predict_nothing_go_unless_they_share_a_softmax(dialect, shapes):
    op = with_silent_capsules(**dialect)
    assert shapes_after(remove_zero_inputs, (1, 19, 5), op) == shapes


@pytest.mark.parametrize("target", ["host", "cortex-m4"])
def test_the_remaining_capsules_are_gathered_exactly(target):
    graph = Graph()
    graph.add(with_silent_capsules(passes=2), graph.input((1, 19, 5)))
    model = graph.model()
    remove_zero_inputs(model)
    assert_exact(model, target)
