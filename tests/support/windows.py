"""Random models of convolutions over a window of frames, and the windows of a recording."""

import numpy as np

from support.sketch import Sketch

LAYOUTS = ("ct", "tc", "ctf", "cft", "tfc")
"""The input's axes after the batch: channels, time and frequency."""
HEADS = ("flatten", "mean", "last", "sequence")


class Network:
    """Inside, its tensors have their channels first. `stride` is the total along time."""

    def __init__(self, seed, layout, frames=40):
        self.sketch = Sketch(17, seed)
        self.rng, self.stride, self.layout = self.sketch.rng, 1, layout
        self.sizes = {"c": 3, "t": frames, "f": 5}
        self.shape = (1, *(self.sizes[axis] for axis in layout))
        self.axes, self.x = layout.replace("c", ""), "x"
        self.time = 2 + self.axes.index("t")
        if layout[-1] == "c":
            self.x = self.sketch("Transpose", "x", perm=[0, len(layout), *range(1, len(layout))])

    def along(self, time, frequency):
        return [int({"t": time, "f": frequency}[axis]) for axis in self.axes]

    def filtered(self, x, taps, dilation=1, stride=1, pads=(0, 0), outputs=None, depthwise=False):
        """A convolution that keeps the size of the frequency axis."""
        inputs = self.sizes["c"]
        shape = (outputs or inputs, 1 if depthwise else inputs, *self.along(taps, 3))
        return self.sketch(
            "Conv",
            x,
            self.rng.normal(0, np.prod(shape[1:]) ** -0.5, shape),
            self.rng.normal(0.4, 0.3, shape[0]),
            dilations=self.along(dilation, 1),
            strides=self.along(stride, 1),
            pads=self.along(pads[0], 1) + self.along(pads[1], 1),
            group=inputs if depthwise else 1,
        )

    def sliced(self, x, start, stop):
        return self.sketch("Slice", x, [start], [stop], [self.time])

    def shrink(self, span, stride=1, pads=(0, 0)):
        self.sizes["t"] = (self.sizes["t"] + sum(pads) - span) // stride + 1
        self.stride *= stride

    def conv(self, taps=3, dilation=1, stride=1, pads=(0, 0)):
        outputs = int(self.rng.integers(2, 7))
        self.x = self.sketch("Relu", self.filtered(self.x, taps, dilation, stride, pads, outputs))
        self.sizes["c"] = outputs
        self.shrink((taps - 1) * dilation + 1, stride, pads)

    def pointwise(self):
        self.conv(taps=1)

    def dilated(self):
        self.conv(dilation=int(self.rng.integers(2, 4)))

    def strided(self):
        self.conv(taps=int(self.rng.integers(1, 5)), stride=2)

    def causal(self):
        self.conv(dilation=2, pads=(4, 0))

    def same(self):
        self.conv(pads=(1, 1))

    def depthwise(self):
        self.x = self.filtered(self.x, 3, dilation=2, depthwise=True)
        self.shrink(5)

    def pool(self):
        kind = str(self.rng.choice(["MaxPool", "AveragePool"]))
        stride, pad = int(self.rng.integers(1, 3)), int(self.rng.integers(2))
        sizes = {"kernel_shape": self.along(3, 3), "strides": self.along(stride, 1)}
        self.x = self.sketch(kind, self.x, pads=self.along(pad, 1) + self.along(0, 1), **sizes)
        self.shrink(3, stride, (pad, 0))

    def padded(self):
        """With a value that no convolution can take over."""
        pads = np.zeros((2, 2 + len(self.axes)), np.int64)
        pads[0, self.time] = 2
        self.x = self.sketch("Pad", self.x, pads.ravel(), 0.25)
        self.sizes["t"] += 2

    def elementwise(self):
        slopes = self.rng.uniform(0.1, 0.5, (self.sizes["c"], *self.along(1, 1)))
        self.x = self.sketch("Tanh", self.sketch("PRelu", self.x, slopes))

    def _branches(self):
        """A convolution, and its input with any of the delays that fit."""
        self.shrink(3)
        start = int(self.rng.integers(3))
        return self.filtered(self.x, 3), self.sliced(self.x, start, start + self.sizes["t"])

    def residual(self):
        self.x = self.sketch("Add", *self._branches())

    def gated(self):
        a, b = self._branches()
        self.x = self.sketch("Mul", self.sketch("Sigmoid", a), b)

    def concat(self):
        self.x = self.sketch("Concat", *self._branches(), axis=1)
        self.sizes["c"] *= 2

    def model(self, head):
        sketch, x, sizes = self.sketch, self.x, dict(self.sizes)
        if head == "mean":
            x, sizes = sketch("GlobalAveragePool", x), sizes | {"t": 1, "f": 1}
        if head == "last":
            x, sizes = self.sliced(x, sizes["t"] - 1, sizes["t"]), sizes | {"t": 1}
        if head != "sequence":
            count = int(np.prod([sizes[axis] for axis in self.layout]))
            x = sketch("MatMul", sketch("Flatten", x), self.rng.normal(0, count**-0.5, (count, 4)))
        return sketch.model({"x": self.shape}, {"y": x})


LAYERS = (
    *("conv", "pointwise", "dilated", "strided", "causal", "same", "depthwise"),
    *("pool", "padded", "elementwise", "residual", "gated", "concat"),
)


def network(seed, layout, layers, frames=40):
    """Layers are left out once the window has too few frames for every kind."""
    net = Network(seed, layout, frames)
    for layer in layers:
        if net.sizes["t"] >= 8:
            getattr(net, layer)()
    return net


def windows_of(steps, shape, axis, fill=0):
    """[steps, *shape]: the window after each step. `axis` is one of `shape`."""
    stream = np.concatenate([np.full(shape, fill, steps.dtype), *steps], axis)
    starts = np.arange(1, len(steps) + 1) * steps.shape[1 + axis]
    return np.stack([stream.take(start + np.arange(shape[axis]), axis) for start in starts])
