"""The root of a sum of squares keeps its quiet values."""

import numpy as np

import capsc
from support.streaming import parsed


def test_a_magnitude_is_one_layer_whose_error_is_that_of_its_inputs():
    model = parsed("""m (float[1, 2, 16] x) => (float[1, 1, 16] y)
        <float two = {2}, float epsilon = {1e-12}> {
            re, im = Split<axis = 1>(x)
            a = Pow(re, two)
            b = Mul(im, im)
            c = Add(a, b)
            d = Add(c, epsilon)
            y = Sqrt(d)
        }""")
    x = np.random.default_rng(0).uniform(-1, 1, (32, 2, 16)).astype(np.float32)
    build = capsc.compile(model, "host", calib=x, input_type="int16", output_type="int16")
    assert "Length" in [layer["op"] for layer in build.layers]
    quiet = np.concatenate([x[:1], x / 300])
    np.testing.assert_allclose(build.run(quiet)[:, 0], np.hypot(*quiet.swapaxes(0, 1)), atol=3e-4)
