"""CapsNets in plain ONNX, spelled as a `support.dialects.Dialect` says.

`capsnet(draw(seed, front=True))` has the input "x" and the output "y". Its weights are random,
and scaled for inputs of about unit size.
"""

import math

import onnx
from onnx import helper

from support.sketch import Sketch, Tensor


def capsnet(dialect):
    return CapsNet(dialect).build()


class CapsNet:
    """A subclass can override one step, to make a near miss."""

    def __init__(self, dialect):
        self.dialect = dialect
        self.g = Sketch(dialect.opset, dialect.seed)
        self.sizes = {"k": dialect.size}
        self.inputs = {}

    def build(self):
        u = self.primary_squash(self.primary())
        for layer in self.dialect.layers:
            self.layer = layer
            self.sizes |= {"j": self.layer.outputs, "d": self.layer.size}
            p = self.g.to(self.predictions(u), self.layer.layout)
            v = self.attention(p) if self.layer.attention else self.routing(p)
            u = Tensor(self.g.to(v, "njd").name, "nik")
            self.sizes = {"i": self.layer.outputs, "k": self.layer.size}
        return self.g.model(self.inputs, self.head(u))

    def random(self, axes, spread):
        return self.g.random(axes, [self.sizes[axis] for axis in axes], spread)

    def conv(self, x, channels, filters, stride, relu):
        rank = 1 if self.dialect.front == "conv1d" else 2
        w = self.g.random("", (filters, channels, *[3] * rank), (2 / channels / 3**rank) ** 0.5)
        y = self.g("Conv", x, w, self.g.random("", [filters], 0.1), strides=[stride] * rank)
        return self.g("Relu", y) if relu else y

    def primary(self):
        g, dialect, size = self.g, self.dialect, self.dialect.size
        pixels = {None: [], "conv1d": [15], "conv2d": [9, 7]}[dialect.front]
        count = self.sizes["i"] = dialect.capsules * math.prod((n - 3) // 2 for n in pixels)
        self.inputs["x"] = [dialect.batch, *([2, *pixels] if pixels else [count, size])]
        if not pixels:
            return Tensor("x", "nik")
        x = self.conv("x", 2, 4, 1, relu=True)
        if dialect.primary == "parallel":
            parts = [
                self.conv(x, 4, dialect.capsules, 2, dialect.primary_relu) for _ in range(size)
            ]
            return Tensor(g("Concat", *(g("Reshape", y, [0, -1, 1]) for y in parts), axis=2), "nik")
        y = self.conv(x, 4, dialect.capsules * size, 2, dialect.primary_relu)
        if dialect.primary == "pixel":
            y = g("Transpose", y, perm=[0, *range(2, 2 + len(pixels)), 1])
        return Tensor(g("Reshape", y, [-1, count, size]), "nik")

    def primary_squash(self, u):
        ways = {"last": "nik k", "inner": "nki k", "element": "nik1 1", "all": "nik i"}
        if self.dialect.primary_squash is None:
            return u
        layout, axis = ways[self.dialect.primary_squash].split()
        # A ReLU makes zero capsules, of which some gains would make NaN.
        gain = "root_epsilon" if self.dialect.primary_relu else self.dialect.layers[0].gain
        return self.g.to(self.squash(self.g.to(u, layout), axis, gain), "nik")

    def norms(self, s, axis, keep=True):
        """q and a function that takes roots."""
        g, norm = self.g, self.dialect.norm
        if norm == "l2":
            q = g("Pow", g.reduce("ReduceL2", s, axis, keep), 2.0)
        elif norm == "sum_square":
            q = g.reduce("ReduceSumSquare", s, axis, keep)
        else:
            square = g("Mul", s, s) if norm == "mul" else g("Pow", s, 2.0)
            q = g.reduce("ReduceSum", Tensor(square, s.axes), axis, keep)
        return q, lambda x: g("Pow", x, 0.5) if norm == "pow_half" else g("Sqrt", x)

    def squash(self, s, axis, gain):
        g = self.g
        q, root = self.norms(s, axis)
        n = g.reduce("ReduceL2", s, axis, keep=True) if self.dialect.norm == "l2" else root(q)
        shrink = g("Div", q, g("Add", 1.0, q))
        soft = g("Add", q, 1e-7)
        spellings = {
            "textbook": lambda: g("Div", g("Mul", shrink, s), n),
            "paper": lambda: g("Mul", g("Div", n, g("Add", q, 1.0)), s),
            "root_epsilon": lambda: g("Mul", g("Div", shrink, root(soft)), s),
            "norm_epsilon": lambda: g("Mul", shrink, g("Div", s, g("Add", n, 1e-8))),
            "half": lambda: g("Mul", s, g("Div", root(soft), g("Add", 0.5, soft))),
            "exponential": lambda: g("Mul", g("Sub", 1.0, g("Exp", g("Neg", n))), g("Div", s, n)),
            "unit": lambda: g("Mul", s, g("Reciprocal", root(g("Add", q, 1e-12)))),
        }
        return Tensor(spellings[gain](), s.axes)

    def weights(self):
        """Scaled so that the first sums are about as long as the input capsules."""
        stored, sizes = self.layer.weights, self.sizes
        axes = stored.replace("[", "").replace("]", "")
        gathered = sizes["i"] ** 0.5 / sizes[self.layer.softmax_over]
        spread = min(1.5 / gathered, 3) / sizes["d"] ** 0.5
        if stored == axes:
            return self.random(axes, spread)
        merged = sizes | {"m": sizes["j"] * sizes["d"]}
        axes = stored.replace("[jd]", "m")
        return self.g.random(axes, [merged[axis] for axis in axes], spread)

    def predictions(self, u):
        g, w, spelling = self.g, self.weights(), self.layer.predictions
        out = "m" if "m" in w.axes else "d"
        stack = "".join(axis for axis in w.axes if axis in "ij")
        stack = stack if "i" in stack else "i"
        if spelling == "einsum" and g.opset >= 12:
            result = f"n{stack}{out}"
            p = Tensor(g("Einsum", u, w, equation=f"nik,{w.axes}->{result}"), result)
        elif spelling == "mul":
            p = g.reduce("ReduceSum", g.broadcast("Mul", g.to(u, f"n{stack}{out}k"), w), "k")
        elif spelling == "conv" and "i" not in w.axes:
            p = Tensor(g("Conv", g.to(u, "nki"), g.to(w, "mk1")), "nmi")
        elif spelling == "conv" and out == "m":
            kernels = g("Reshape", g.to(w, "imk"), [-1, self.sizes["k"], 1])
            y = g("Conv", g("Reshape", u, [0, -1, 1]), kernels, group=self.sizes["i"])
            p = Tensor(g("Reshape", y, [0, self.sizes["i"], -1]), "nim")
        else:
            p = self.matmul(u, w, stack, out)
        if out == "d":
            return p
        shape = [0, self.sizes["i"], self.sizes["j"], self.sizes["d"]]
        return Tensor(g("Reshape", g.to(p, "nim"), shape), "nijd")

    def matmul(self, u, w, stack, out):
        g, on_right = self.g, w.axes.endswith(out)
        x = g.to(u, f"n{stack}1k" if on_right else f"n{stack}k1")
        if self.layer.predictions in ("tile", "loop"):
            x = g("Tile", x, [self.sizes["j"] if axis == "j" else 1 for axis in x.axes])

        def product(x):
            return g("MatMul", x, w) if on_right else g("MatMul", w, x)

        looped = self.layer.predictions == "loop" and g.opset >= 11
        y = self.map_over_batch(product, x) if looped else product(x)
        axes = f"n{stack}1{out}" if on_right else f"n{stack}{out}1"
        return g.to(Tensor(y, axes), f"n{stack}{out}")

    def map_over_batch(self, function, x):
        g, index, going = self.g, self.g.fresh(), self.g.fresh()
        outer, g.nodes = g.nodes, []
        results = {g("Identity", going): onnx.TensorProto.BOOL, function(g("Gather", x, index)): 1}
        inputs = {index: onnx.TensorProto.INT64, going: onnx.TensorProto.BOOL}
        body = helper.make_graph(
            g.nodes,
            "body",
            [helper.make_tensor_value_info(name, kind, []) for name, kind in inputs.items()],
            [helper.make_tensor_value_info(name, kind, None) for name, kind in results.items()],
        )
        g.nodes = outer
        return g("Loop", g("Gather", g("Shape", x), 0), True, body=body)

    def contract(self, p, x, axis):
        """Σ p · x along `axis`, where x lacks one of p's axes i and d."""
        g, other = self.g, "d" if axis == "i" else "i"
        if self.layer.sums == "mul" or other in x.axes:
            return g.reduce("ReduceSum", g.broadcast("Mul", p, x), axis)
        p, x = g.to(p, f"nj{axis}{other}"), g.to(x, f"nj{axis}")
        if self.layer.sums == "einsum" and g.opset >= 12:
            return Tensor(g("Einsum", p, x, equation=f"{p.axes},{x.axes}->nj{other}"), f"nj{other}")
        y = g("MatMul", g.to(x, f"nj1{axis}"), p)
        return g.to(Tensor(y, f"nj1{other}"), f"nj{other}")

    def softmax(self, logits):
        g, over = self.g, self.layer.softmax_over
        if self.layer.softmax == "spelled":
            e = g("Exp", g("Sub", logits, g.reduce("ReduceMax", logits, over, keep=True)))
            total = g.reduce("ReduceSum", Tensor(e, logits.axes), over, keep=True)
            return Tensor(g("Div", e, total), logits.axes)
        if self.layer.softmax == "op" and g.opset >= 13:
            return Tensor(g("Softmax", logits, axis=logits.axes.index(over)), logits.axes)
        last = g.to(logits, logits.axes.replace(over, "") + over)
        c = g("Softmax", g("Reshape", last, [-1, self.sizes[over]]), axis=1)
        return Tensor(g("Reshape", c, g("Shape", last)), last.axes)

    def couplings(self, logits):
        g, kind = self.g, self.layer.coupling
        if kind == "softmax":
            return self.softmax(logits)
        if kind == "sigmoid":
            return Tensor(g("Sigmoid", logits), logits.axes)
        if kind == "leak_spelled":
            e = Tensor(g("Exp", logits), logits.axes)
            return Tensor(g("Div", e, g("Add", g.reduce("ReduceSum", e, "j", True), 1.0)), e.axes)
        x, outputs = g.to(logits, logits.axes.replace("j", "") + "j"), self.sizes["j"]
        last = len(x.axes) - 1
        if kind == "leak_padded" and g.opset >= 11:
            shares = g("Softmax", g("Pad", x, [0] * (2 * last + 1) + [1]), axis=last)
            return Tensor(g("Slice", shares, [0], [outputs], [last]), x.axes)
        first = g("Gather", x, [0], axis=last)
        leak = g("ConstantOfShape", g("Shape", first)) if g.opset >= 9 else g("Mul", first, 0.0)
        shares = g("Softmax", g("Concat", leak, x, axis=last), axis=last)
        return Tensor(g("Gather", shares, list(range(1, outputs + 1)), axis=last), x.axes)

    def agreement(self, p, v, index):
        agreement = self.contract(p, v, "d")
        if self.layer.average_logits:
            agreement = self.g.reduce("ReduceMean", agreement, "n", keep=True)
        return agreement

    def output(self, p, c, bias, gain):
        s = self.contract(p, c, "i")
        s = self.g.broadcast("Add", s, bias) if bias else s
        along = "d" if self.layer.attention else self.layer.squash_along
        v = self.squash(s if along in s.axes else self.g.to(s, s.axes + along), along, gain)
        return self.g.to(v, s.axes)

    def routing(self, p):
        g, layer = self.g, self.layer
        bias = layer.bias and self.random("jd", 0.2)
        axes = p.axes if layer.repeat_logits else p.axes.replace("d", "")
        logits = g.to(self.random("ij", 1.0 if layer.prior else 0.0), axes)
        if layer.repeat_logits:
            repeats = [self.sizes["d"] if axis == "d" else 1 for axis in axes]
            logits = Tensor(g("Tile", logits, repeats), axes)
        for index in range(layer.passes):
            inner = index < layer.passes - 1
            gain = "unit" if inner and layer.normalize_inner else layer.gain
            is_biased = layer.bias_in == "all" or not inner
            v = self.output(p, self.couplings(logits), is_biased and bias, gain)
            if inner or layer.dead_update:
                update = self.agreement(p, v, index)
                logits = update if layer.replace_logits else g.broadcast("Add", logits, update)
        return v

    def attention(self, p):
        g, layer = self.g, self.layer
        if layer.sums == "einsum" and g.opset >= 12:
            x = g.to(p, "njid")
            logits = Tensor(g("Einsum", x, x, equation="...id,...hd->...i"), "nji")
        else:
            logits = self.contract(p, g.reduce("ReduceSum", p, "i"), "d")
        c = self.softmax(Tensor(g("Div", logits, self.sizes["d"] ** 0.5), logits.axes))
        if layer.prior:
            c = g.broadcast("Add", c, self.random("ij", 0.3 / self.sizes[layer.softmax_over]))
        return self.output(p, c, layer.bias and self.random("jd", 0.2), layer.gain)

    def head(self, v):
        head = self.dialect.head
        if head == "vectors":
            return {"y": v}
        q, root = self.norms(v, "k", keep=False)
        if self.dialect.norm == "l2":
            y = self.g.reduce("ReduceL2", v, "k")
        else:
            y = root(self.g("Add", q, 1e-7) if head == "lengths_epsilon" else q)
        return {"y": self.g("Softmax", y, axis=1) if head == "softmax" else y}
