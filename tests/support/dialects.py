"""The ways in which CapsNets differ, and a seeded draw among them for `support.capsnets`."""

import random
from dataclasses import dataclass, fields, replace

GAINS = ("textbook", "paper", "root_epsilon", "norm_epsilon", "half", "exponential")
NORMS = ("mul", "pow", "pow_half", "l2", "sum_square")
LEAKS = ("leak_padded", "leak_joined", "leak_spelled")
"""The spellings of a leaky softmax over j."""


@dataclass(frozen=True)
class Layer:
    """One routed layer. Its axes are n (batch), i (inputs), j (outputs), k (Di) and d (Do)."""

    outputs: int = 4
    size: int = 6
    attention: bool = False
    weights: str = "jidk"
    """The stored order. A bracket merges axes; with no i, all inputs share the weights."""
    predictions: str = "matmul"
    layout: str = "njid"
    """Of the predictions, once made."""
    sums: str = "mul"
    passes: int = 3
    dead_update: bool = False
    softmax_over: str = "j"
    softmax: str = "op"
    replace_logits: bool = False
    repeat_logits: bool = False
    average_logits: bool = False
    prior: bool = False
    """For attention, the learned term after the softmax."""
    bias: bool = False
    gain: str = "textbook"
    normalize_inner: bool = False
    squash_along: str = "d"
    """Or "j", or "1" for an axis of size 1. Attention always squashes along d."""
    coupling: str = "softmax"
    """Or "sigmoid", or one of `LEAKS`. Attention always takes a softmax."""
    bias_in: str = "all"


@dataclass(frozen=True)
class Dialect:
    seed: int = 0
    """Of the weights."""
    opset: int = 17
    batch: int | str = "batch"
    front: str | None = None
    """"conv1d" or "conv2d"; with None, the input is the capsules themselves, [n, i, k]."""
    primary: str = "pixel"
    primary_relu: bool = False
    primary_squash: str | None = "last"
    capsules: int = 12
    """With a front, their kinds: there are this many at each position."""
    size: int = 4
    norm: str = "mul"
    layers: tuple[Layer, ...] = (Layer(),)
    head: str = "lengths"


_LAYER_CHOICES = {
    "outputs": (1, 2, 3, 4, 4, 5, 10),
    "size": (1, 2, 3, 4, 4, 6, 8),
    "attention": (False, False, False, False, True),
    "weights": ("jidk", "ijdk", "jikd", "ik[jd]", "i[jd]k", "k[jd]"),
    "predictions": ("tile", "matmul", "mul", "einsum", "conv", "loop"),
    "layout": ("njid", "nijd", "jnid", "njdi", "nijd1"),
    "sums": ("mul", "matmul", "einsum"),
    "passes": (1, 2, 3, 3, 4, 5),
    "softmax_over": ("j", "j", "i"),
    "softmax": ("op", "flat", "spelled"),
    "gain": GAINS,
    "squash_along": "dddddd1j",
}
_COUPLING_CHOICES = {
    "coupling": (*["softmax"] * 10, "sigmoid", "sigmoid", *LEAKS),
    "bias_in": ("all", "all", "last"),
}
_CHOICES = {
    "opset": (7, 9, 11, 12, 13, 15, 17, 18, 21, 23),
    "batch": (1, "batch"),
    "primary": ("pixel", "span", "parallel"),
    "primary_squash": (None, "last", "last", "inner", "element", "all"),
    "size": (1, 2, 3, 4, 4, 8),
    "norm": NORMS,
    "head": ("lengths", "lengths_epsilon", "softmax", "vectors"),
}


def draw(seed, front=False, any_coupling=False):
    """A random dialect; with `front`, behind small 1-D or 2-D convolutions.

    With `any_coupling`, it may be leaky, take a sigmoid, or have a bias in its last pass alone.
    """
    rng = random.Random(seed)

    def pick(kind, choices):
        flags = {field.name: rng.random() < 0.3 for field in fields(kind) if field.type is bool}
        return flags | {name: rng.choice(options) for name, options in choices.items()}

    dialect = Dialect(
        seed=seed,
        front=rng.choice(("conv1d", "conv2d")) if front else None,
        capsules=rng.choice((1, 2, 3) if front else (1, 2, 3, 4, 4, 10, 25)),
        layers=tuple(Layer(**pick(Layer, _LAYER_CHOICES)) for _ in range(rng.choice((1, 1, 2)))),
        **pick(Dialect, _CHOICES),
    )
    if not any_coupling:
        return dialect
    layers = (
        replace(layer, **{name: rng.choice(options) for name, options in _COUPLING_CHOICES.items()})
        for layer in dialect.layers
    )
    return replace(dialect, layers=tuple(layers))
