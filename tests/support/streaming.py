"""Small models that take their state as inputs, and give it back as outputs."""

import numpy as np
import onnx

from capsc.ir.session import Session


def parsed(text, seed=0, **shapes):
    """The model, with random weights of those shapes."""
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["" : 17]>\n{text}')
    rng = np.random.default_rng(seed)
    for name, shape in shapes.items():
        weights = rng.normal(0, 0.8 * np.prod(shape[1:]) ** -0.5, shape).astype(np.float32)
        model.graph.initializer.append(onnx.numpy_helper.from_array(weights, name))
    return model


def leaky():
    """A cell of the user's own, which forgets slowly."""
    return parsed(
        """m (float[1, 4] x, float[1, 8] h) => (float[1, 3] y, float[1, 8] h_next)
        <float kept = {0.97}> {
            a = Gemm<transB = 1>(x, w)
            b = Tanh(a)
            c = Mul(h, kept)
            h_next = Add(b, c)
            y = Gemm<transB = 1>(h_next, v)
        }""",
        w=(8, 4),
        v=(3, 8),
    )


def causal(groups=8, dilation=1, frames=1):
    """A convolution over time, which is the last axis, with a cache of earlier frames."""
    kept = 2 * dilation
    return parsed(
        f"""m (float[1, 4, {frames}] x, float[1, 8, {kept}] h)
            => (float[1, 3, {frames}] y, float[1, 8, {kept}] h_next)
        <int64[1] start = {{{frames}}}, int64[1] end = {{99}}, int64[1] axis = {{2}}> {{
            a = Conv(x, w)
            window = Concat<axis = 2>(h, a)
            h_next = Slice(window, start, end, axis)
            b = Conv<group = {groups}, dilations = [{dilation}]>(window, u)
            y = Conv(b, v)
        }}""",
        w=(8, 4, 1),
        u=(8, 8 // groups, 3),
        v=(3, 8, 1),
    )


def shifted(newest_first=False):
    """The state is the whole window, which a dense layer reads."""
    start, end, parts = (0, 4, "x, old") if newest_first else (1, 5, "old, x")
    return parsed(
        f"""m (float[1, 1, 4] x, float[1, 5, 4] h) => (float[1, 3] y, float[1, 5, 4] h_next)
        <int64[1] start = {{{start}}}, int64[1] end = {{{end}}}, int64[1] axis = {{1}}> {{
            old = Slice(h, start, end, axis)
            h_next = Concat<axis = 1>({parts})
            flat = Flatten(h_next)
            y = Gemm<transB = 1>(flat, v)
        }}""",
        v=(3, 20),
    )


def delayed():
    """The state is the last input, and nothing is computed from it for the next run."""
    return parsed("""m (float[1, 4] x, float[1, 4] h) => (float[1, 4] y, float[1, 4] h_next) {
        h_next = Identity(x)
        y = Sub(x, h)
    }""")


def packed():
    """Two running sums in one state, one of them a thousand times the other."""
    return parsed("""m (float[1, 4] x, float[2, 4] h) => (float[1, 4] y, float[2, 4] h_next)
        <float kept = {0.9}, float gain = {1000}> {
            small, large = Split<axis = 0>(h)
            a = Mul(small, kept)
            b = Add(a, x)
            c = Mul(b, gain)
            d = Mul(large, kept)
            e = Sub(c, d)
            h_next = Concat<axis = 0>(b, e)
            f = Div(e, gain)
            y = Add(f, small)
        }""")


def lstm():
    """h beside c in one state."""
    return parsed(
        """m (float[1, 1, 4] x, float[2, 1, 8] h) => (float[1, 1, 8] y, float[2, 1, 8] h_next) {
            h0, c0 = Split<axis = 0>(h)
            all, y, c = LSTM<hidden_size = 8>(x, w, r, "", "", h0, c0)
            h_next = Concat<axis = 0>(y, c)
        }""",
        w=(1, 32, 4),
        r=(1, 32, 8),
    )


def _shape(value):
    return [dim.dim_value for dim in value.type.tensor_type.shape.dim]


def recording(model, steps, seed=0, level=0.6):
    shape = (steps, *_shape(model.graph.input[0])[1:])
    return np.random.default_rng(seed).uniform(-level, level, shape).astype(np.float32)


def float_outputs(model, x, keep=True):
    """What onnxruntime gives for the steps `x`."""
    run, h, ys = Session(model), np.zeros(_shape(model.graph.input[1]), np.float32), []
    for step in x:
        results = run({"x": step[None], "h": h})
        h = results["h_next"] if keep else h
        ys.append(results["y"][0])
    return np.stack(ys)


def snr(got, wanted):
    return 10 * np.log10(np.square(wanted - wanted.mean(0)).sum() / np.square(got - wanted).sum())
