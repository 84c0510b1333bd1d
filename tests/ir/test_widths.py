"""Reference kernels and overflow bounds follow the input's width. Python's integers judge them."""

import numpy as np
import pytest

from capsc.ir.arithmetic import exact_product_type
from capsc.ir.graph import new_model, new_value
from capsc.ir.ops import QAveragePool, QConv, QMaxPool, QTable
from capsc.ir.quantization import QuantParams

widths = pytest.mark.parametrize("bits", [8, 16])


def integers(shape, bits, seed=0):
    return np.random.default_rng(seed).integers(
        -(1 << bits - 1), 1 << bits - 1, shape, f"int{bits}"
    )


def dense(weights, **fields):
    bias = np.arange(len(weights), dtype=np.int32) - 2
    return QConv(
        weights=weights[:, None, None], bias=bias, multiplier=np.ones(1, np.int32), **fields
    )


def exact_sums(op, x):
    return op.weights[:, 0, 0].astype(object) @ x.astype(object) + op.bias.astype(object)


@widths
@pytest.mark.parametrize("depth", [5, 1024, 1500])
def test_convolution_sums_are_exact(bits, depth):
    """Large operands of one sign, so that the sums outgrow a float32's significand."""
    op = dense(integers((4, depth), 8) & 0x7F | 0x70, input_bits=bits)
    x = QuantParams(1, bits=bits).limits[1] - (integers(depth, bits, 1) & 7)
    assert op.sums(x.reshape(1, 1, 1, 1, -1)).ravel().tolist() == exact_sums(op, x).tolist()


@widths
def test_sum_limits_are_the_sums_of_the_worst_inputs(bits):
    op, (low, high) = dense(integers((3, 700), 8), input_bits=bits), QuantParams(1, 0, bits).limits
    for channel, row in enumerate(op.weights[:, 0, 0]):
        worst = np.where(row > 0, low, high), np.where(row > 0, high, low)
        wanted = [exact_sums(op, x)[channel] for x in worst]
        assert [limit[channel] for limit in op.sum_limits()] == wanted


@pytest.mark.parametrize(
    ("bits", "terms", "wanted"),
    [(8, 1024, "float32"), (8, 1025, "float64"), (16, 1, "float64"), (32, 1, "int64")],
)
def test_products_use_a_float_only_while_it_is_exact(bits, terms, wanted):
    assert exact_product_type(np.dtype(f"int{bits}"), np.dtype(f"int{bits}"), terms) == wanted


@pytest.mark.parametrize("input_bits", [None, 16])
def test_the_input_width_is_stored_only_where_it_is_set(input_bits):
    x, y = new_value("x", (1, 1, 1, 2), np.int8), new_value("y", (1, 1, 1, 2), np.int8)
    op = dense(integers((2, 2), 8), input_bits=input_bits)
    node = op.to_node(new_model("m").graph, [x], y, "dense")
    assert ("input_bits" in node.attributes) == (input_bits is not None)
    assert QConv.from_node(node).input_dtype == (np.int16 if input_bits else np.int8)


@pytest.mark.parametrize("drop", [0, 9])
def test_wide_weights_drop_low_bits_before_the_bias(drop):
    op = dense(integers((3, 700), 16), input_bits=16, weight_bits=16, drop=drop)
    x = integers(700, 16, 1)
    wanted = ((exact_sums(op, x) - op.bias) >> drop) + op.bias
    assert op.sums(x.reshape(1, 1, 1, 1, -1)).ravel().tolist() == wanted.tolist()
    worst = np.where(op.weights[0] > 0, 32767, -32768).astype(np.int16)
    assert op.sums(worst[None, None]).ravel()[0] == op.sum_limits()[1][0]
    x, y = new_value("x", (1, 1, 1, 700), np.int16), new_value("y", (1, 1, 1, 3), np.int8)
    node = op.to_node(new_model("m").graph, [x], y, "dense")
    assert ("drop" in node.attributes) == bool(drop)
    assert QConv.from_node(node).drop == drop


@widths
def test_padding_never_wins_a_maximum(bits):
    x = np.full((1, 1, 2, 2, 1), QuantParams(1, bits=bits).limits[0], f"int{bits}")
    np.testing.assert_array_equal(QMaxPool(size=(3, 3), pads=(1, 1, 1, 1), bits=bits).run(x), x)


@widths
def test_an_average_does_not_wrap_at_the_ends_of_the_range(bits):
    low, high = QuantParams(1, bits=bits).limits
    x = integers((1, 1, 2, 2, 8), bits)
    x[..., 0], x[..., 1] = low, high
    eighth = np.array([1 << 29], np.int32)
    op = QAveragePool(
        size=(2, 2), multiplier=eighth, input_zero_point=-100, low=low, high=high, bits=bits
    )
    wanted = ((x.astype(object) + 100).sum((2, 3)) + 4) // 8
    assert op.run(x).ravel().tolist() == wanted.ravel().tolist()


@widths
def test_a_table_starts_at_the_lowest_value_of_its_input(bits):
    low, high = QuantParams(1, bits=bits).limits
    table, x = integers(1 << bits, 8), [low, -1, 0, high]
    got = QTable(table=table).run(np.array(x, f"int{bits}"))
    assert got.tolist() == [table[each - low] for each in x]
