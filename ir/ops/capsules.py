"""The float capsule ops, which the frontends put in place of their many spellings.

With I input capsules of size Di and J output capsules of size Do, a routing op takes u[1, I, Di]
and gives v[1, J, Do]. Its predictions are p[i, j] = weights[i, j] · u[i]. `weights` is
[I, J, Do, Di], or [1, J, Do, Di] when all inputs share it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from capsc.ir.gain import TEXTBOOK
from capsc.ir.graph import Array, Shape
from capsc.ir.ops.base import sparse
from capsc.ir.ops.function import Body, FloatOp

SoftmaxOver = Literal["outputs", "inputs"]
Coupling = Literal["softmax", "leaky", "sigmoid"]
"""A leaky softmax has one more logit, always 0, whose share goes to no output."""
Update = Literal["add", "replace"]
SquashAlong = Literal["capsule", "outputs", "element"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Squash(FloatOp):
    """y = x · gain(Σ x²), the sum running along `axis`; 0 for a zero capsule."""

    axis: int = -1
    gain: str = TEXTBOOK

    def body(self, b: Body, *inputs: str) -> str:
        return b.squash(inputs[0], self.gain, self.axis)


@dataclass(frozen=True, eq=False, kw_only=True)
class Length(FloatOp):
    """y = √(Σ x² + epsilon), the sum running along `axis`, which goes."""

    axis: int = -1
    epsilon: float = 0.0

    def output_shape(self, *inputs: Shape) -> Shape:
        axis = self.axis % len(inputs[0])
        return inputs[0][:axis] + inputs[0][axis + 1 :]

    def body(self, b: Body, *inputs: str) -> str:
        q = b.sum(b("Mul", inputs[0], inputs[0]), self.axis, keep=False)
        return b("Sqrt", b("Add", q, b.number(self.epsilon)))


@dataclass(frozen=True, eq=False, kw_only=True)
class DynamicRouting(FloatOp):
    """Routing by agreement. The logits start as `prior`, and each of the `passes` computes

        c = softmax(logits), over the outputs j or the inputs i
        v[j] = squash(Σ_i c[i, j] · p[i, j] + bias[j])
        logits[i, j] += agreement_scale · p[i, j] · v[j]      (or =, if `update` is "replace")

    The last pass squashes with `gain`, the others with `inner_gain`. A squash sums its squares
    along d, unless `squash_along` says that it sums along j or takes each element alone.

    `coupling` may put a leaky softmax or a sigmoid in the softmax's place. Both require that
    `softmax_over` is "outputs", since they too couple each input capsule by itself.
    """

    weights: Array
    prior: Array | None = None
    """[I, J]"""
    bias: Array | None = None
    """[J, Do]"""
    passes: int = 3
    softmax_over: SoftmaxOver = "outputs"
    update: Update = "add"
    agreement_scale: float = 1.0
    gain: str = TEXTBOOK
    inner_gain: str = TEXTBOOK
    squash_along: SquashAlong = "capsule"
    coupling: Coupling = sparse("softmax")
    bias_in: Literal["all", "last"] = sparse("all")
    """The passes that add `bias`."""

    @property
    def inner_bias(self) -> Array | None:
        """The bias of the passes before the last."""
        return {"all": self.bias, "last": None}[self.bias_in]

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, *self.weights.shape[1:3])

    def body(self, b: Body, *inputs: str) -> str:
        u, weights, prior, bias = inputs
        p = _predictions(b, u, weights)
        logits = b("Mul", b.sum(p, -1), b.number(0))
        if self.prior is not None:
            logits = b("Add", logits, b("Unsqueeze", prior, b.ints(-1)))

        def route(logits: str, gain: str, is_biased: bool) -> str:
            s = b.sum(b("Mul", _COUPLINGS[self.coupling, self.softmax_over](b, logits), p), 1)
            s = b("Add", s, bias) if is_biased else s
            return b.squash(s, gain, _SQUASH_AXES[self.squash_along])

        for _ in range(self.passes - 1):
            v = route(logits, self.inner_gain, self.inner_bias is not None)
            agreement = b("Mul", b.sum(b("Mul", p, v), -1), b.number(self.agreement_scale))
            logits = b("Add", logits, agreement) if self.update == "add" else agreement
        return b("Squeeze", route(logits, self.gain, self.bias is not None), b.ints(1))


@dataclass(frozen=True, eq=False, kw_only=True)
class AttentionRouting(FloatOp):
    """Self-attention routing, in one pass:

    c = softmax(agreement_scale · p[i, j] · Σ_k p[k, j]) + offset
    v[j] = squash(Σ_i c[i, j] · p[i, j] + bias[j])
    """

    weights: Array
    offset: Array | None = None
    """[I, J]"""
    bias: Array | None = None
    """[J, Do]"""
    softmax_over: SoftmaxOver = "outputs"
    agreement_scale: float = 1.0
    gain: str = TEXTBOOK

    def output_shape(self, *inputs: Shape) -> Shape:
        return (1, *self.weights.shape[1:3])

    def body(self, b: Body, *inputs: str) -> str:
        u, weights, offset, bias = inputs
        p = _predictions(b, u, weights)
        logits = b("Mul", b.sum(b("Mul", p, b.sum(p, 1)), -1), b.number(self.agreement_scale))
        c = b("Softmax", logits, axis=_AXES[self.softmax_over])
        if self.offset is not None:
            c = b("Add", c, b("Unsqueeze", offset, b.ints(-1)))
        s = b.sum(b("Mul", c, p), 1, keep=False)
        return b.squash(s if self.bias is None else b("Add", s, bias), self.gain)


_AXES = {"inputs": 1, "outputs": 2}
_SQUASH_AXES = {"element": 1, "outputs": 2, "capsule": 3}  # of s[1, 1, J, Do]


def _leaky_softmax(b: Body, logits: str) -> str:
    """Over the outputs of logits [1, I, J, 1]."""
    shares = b("Softmax", b("Pad", logits, b.ints(0, 0, 0, 0, 0, 0, 1, 0)), axis=2)
    return b("Slice", shares, b.ints(0), b.ints(-1), b.ints(2))


_COUPLINGS: dict[tuple[Coupling, SoftmaxOver], Callable[[Body, str], str]] = {
    ("softmax", "inputs"): lambda b, logits: b("Softmax", logits, axis=_AXES["inputs"]),
    ("softmax", "outputs"): lambda b, logits: b("Softmax", logits, axis=_AXES["outputs"]),
    ("leaky", "outputs"): _leaky_softmax,
    ("sigmoid", "outputs"): lambda b, logits: b("Sigmoid", logits),
}


def _predictions(b: Body, u: str, weights: str) -> str:
    """[1, I, J, Do]"""
    return b.sum(b("Mul", weights, b("Unsqueeze", u, b.ints(2, 3))), -1, keep=False)
