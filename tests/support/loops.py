"""Models that repeat a cell, in the ways that exporters write them."""

from support.floats import model_of

WEIGHTS = {"w": (5, 8), "r": (8, 8), "d": (8, 3)}


def _cell(x, h, new):
    """A leaky cell of 8 units. It forgets, so rounding errors do not grow."""
    return f"""
        {new}a = MatMul({x}, w)  {new}b = MatMul({h}, r)  {new}c = Mul({new}b, tenth)
        {new}s = Add({new}a, {new}c)  {new}t = Tanh({new}s)  {new}u = Add({new}t, {h})
        {new} = Mul({new}u, half)"""


def _model(text, **more):
    zeros = [[0.0] * 8]
    return model_of(text, **WEIGHTS, **{"tenth": 0.1, "half": 0.5, "h0": zeros} | more)


def loop(steps, **constants):
    """A Loop that gathers by its counter, and gives its last state."""
    return _model(
        f"""m (float[1,{steps},5] x) => (float[1,8] y) {{
            y = Loop<body = b (int64 i, bool go, float[1,8] h) => (bool again, float[1,8] n) {{
                again = Identity(go)  item = Gather<axis=1>(x, i)  {_cell("item", "h", "n")}
            }}>(steps, "", h0) }}""",
        steps=steps,
        **constants,
    )


def scan(steps, backwards=False):
    """A Scan from a computed state, with a dense layer on each step's."""
    way = int(backwards)
    return _model(
        f"""m (float[1,{steps},5] x, float[1,8] first) => (float[1,8] y, float[1,{steps},3] all) {{
            y, all = Scan<num_scan_inputs=1, scan_input_axes=[1], scan_output_axes=[1],
                scan_input_directions=[{way}], scan_output_directions=[{way}],
                body = b (float[1,8] h, float[1,5] item) => (float[1,8] n, float[1,3] z) {{
                    {_cell("item", "h", "n")}  z = MatMul(n, d)
            }}>(first, x) }}"""
    )


def scattering(steps):
    """A Loop that writes each state into a buffer."""
    return _model(
        f"""m (float[1,{steps},5] x) => (float[1,{steps},8] y) {{
            last, rows = Loop<body = b (int64 i, bool go, float[1,8] h, float[{steps},8] old)
                => (bool again, float[1,8] n, float[{steps},8] new) {{
                again = Identity(go)  item = Gather<axis=1>(x, i)  {_cell("item", "h", "n")}
                at = Reshape(i, square)  new = ScatterND(old, at, n)
            }}>(steps, "", h0, empty)
            y = Unsqueeze(rows, front) }}""",
        steps=steps,
        square=[1, 1],
        front=[0],
        empty=[[0.0] * 8] * steps,
    )


def unrolled(steps):
    """As PyTorch traces a Python loop that keeps every state."""
    items = ", ".join(f"x{t}" for t in range(steps))
    cells = "".join(
        f" f{t} = Flatten(x{t}) {_cell(f'f{t}', f'h{t}', f'h{t + 1}')}" for t in range(steps)
    )
    states = ", ".join(f"h{t + 1}" for t in range(steps))
    return _model(
        f"""m (float[1,{steps},5] x) => (float[1,{8 * steps}] y) {{
            {items} = Split<axis=1, num_outputs={steps}>(x)  {cells}
            y = Concat<axis=1>({states}) }}"""
    )


def two_states(steps):
    """No scanned input: an invariant one, two carried values and a stacked output."""
    return _model(
        f"""m (float[1,5] x) => (float[{steps},1,8] y) {{
            p, q, y = Loop<body = b (int64 i, bool go, float[1,8] h, float[1,8] old)
                => (bool again, float[1,8] n, float[1,8] mean, float[1,8] z) {{
                again = Identity(go)  e = Add(h, old)  g = Mul(e, half)  {_cell("x", "g", "n")}
                sum = Add(n, old)  mean = Mul(sum, half)  z = Sub(n, mean)
            }}>(steps, "", h0, h0) }}""",
        steps=steps,
    )


def convolutional(steps):
    """Its images have their channels first, so the loop's tensors must change their layout."""
    return model_of(
        f"""m (float[1,{steps},2,6,5] x) => (float[1,4,6,5] y, float[1,{steps},4,6,5] all) {{
            y, all = Scan<num_scan_inputs=1, scan_input_axes=[1], scan_output_axes=[1],
                body = b (float[1,4,6,5] h, float[1,2,6,5] item) => (float[] n, float[] z) {{
                    a = Conv<pads=[1,1,1,1]>(item, w)  c = Conv<pads=[1,1,1,1]>(h, r)
                    e = Mul(c, small)  f = Add(a, h)  g = Add(e, f)  k = Mul(g, quarter)
                    n = Tanh(k)  z = Identity(n)
            }}>(h0, x) }}""",
        w=(4, 2, 3, 3),
        r=(4, 4, 3, 3),
        h0=(1, 4, 6, 5),
        small=0.1,
        quarter=0.25,
    )
