"""A Keras RNN with a cell of the user's own."""

import pytest

from capsc.ir.ops import FloatLoop, op_of, to_proto
from support import floats
from support.keras import assert_computes, imported, library, randomized

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("unroll", [False, True])
def test_it_compiles_as_a_loop(unroll):
    keras = library("keras")

    class Leaky(keras.layers.Layer):
        state_size = 6

        def build(self, shape):
            self.kernel = self.add_weight(shape=(shape[-1], 6))
            self.recurrent = self.add_weight(shape=(6, 6))

        def call(self, x, states):
            new = keras.ops.tanh(x @ self.kernel + states[0] @ self.recurrent)
            state = 0.75 * states[0] + 0.25 * new
            return state, [state]

    x = keras.Input((12, 3), name="x")
    y = keras.layers.RNN(Leaky(), return_sequences=True, unroll=unroll)(x)
    y = keras.layers.RNN(Leaky(), go_backwards=True, unroll=unroll)(keras.layers.Dense(4)(y))
    source = randomized(keras.Model(x, y))
    model = imported(source)
    assert [op.iterations for op in loops_of(model)] == [12, 12]
    assert_computes(model, source)
    feeds = floats.noise(to_proto(model))
    (wanted,) = floats.run_float(to_proto(model), feeds)
    (got,) = floats.run_integer(floats.compiled(model, feeds), feeds)
    assert floats.decibels(got, wanted) > 30


def loops_of(model):
    return [op for node in model.graph if isinstance(op := op_of(node), FloatLoop)]
