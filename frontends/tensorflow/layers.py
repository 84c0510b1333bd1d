"""Capsule layers for Keras 2 and 3 alike.

The two have different `Layer` classes, so the layers here have no base until `bind` gives them
one. I input capsules of size Di become J output capsules of size Do; B is the batch.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import tensorflow as tf

from capsc.ir.gain import fold

Tensor = Any

TRAINABLE_GAIN = "q / (1 + q) / sqrt(q + 1e-7)"
"""The textbook's squash, with a finite gradient at 0."""
EXPONENTIAL_GAIN = "(1 - exp(-sqrt(q + 1e-7))) / sqrt(q + 1e-7)"

_SIZES = ("num_capsule", "dim_capsule")
_LONG_NAMES = {
    "Div": "divide",
    "Max": "maximum",
    "Min": "minimum",
    "Mul": "multiply",
    "Neg": "negative",
    "Sub": "subtract",
}


@tf.autograph.experimental.do_not_convert  # type: ignore[untyped-decorator]
def squash(s: Tensor, gain: str = TRAINABLE_GAIN) -> Tensor:
    """s · gain(q), with q = Σ s² along the last axis."""

    def apply(op: str, *operands: Tensor) -> Tensor:
        return getattr(tf.math, _LONG_NAMES.get(op, op.lower()))(*operands)

    q = tf.reduce_sum(tf.square(s), axis=-1, keepdims=True)
    return s * fold(gain, q, lambda number: tf.constant(number, q.dtype), apply)


def margin_loss(y_true: Tensor, y_pred: Tensor) -> Tensor:
    """For one-hot labels: a true class should be longer than 0.9, any other shorter than 0.1."""
    present = tf.cast(y_true, y_pred.dtype)
    too_short, too_long = tf.nn.relu(0.9 - y_pred), tf.nn.relu(y_pred - 0.1)
    losses = present * tf.square(too_short) + 0.5 * (1 - present) * tf.square(too_long)
    return tf.reduce_sum(losses, axis=-1)


class Layer:
    """What the layers share: the `arguments` that they keep as attributes are their config."""

    arguments: tuple[str, ...] = ()
    add_weight: Callable[..., Tensor]

    def get_config(self) -> dict[str, Any]:
        config: dict[str, Any] = super().get_config()  # type: ignore[misc]
        return config | {name: getattr(self, name) for name in self.arguments}


class Squash(Layer):
    """Scales each vector along the last axis by `gain`, an expression in its squared length q."""

    arguments = ("gain",)

    def __init__(self, gain: str = TRAINABLE_GAIN, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.gain = gain

    def call(self, inputs: Tensor) -> Tensor:
        return squash(inputs, self.gain)


class Length(Layer):
    """[B, J, Do] -> [B, J]: √(Σ v² + epsilon)."""

    arguments = ("epsilon",)

    def __init__(self, epsilon: float = 1e-7, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.epsilon = epsilon

    def call(self, inputs: Tensor) -> Tensor:
        q = tf.reduce_sum(tf.square(inputs), axis=-1)
        return tf.sqrt(q + self.epsilon if self.epsilon else q)


class Mask(Layer):
    """[B, J, Do] -> [B, J·Do], for a decoder: only the longest capsule is kept or, given
    `[capsules, one-hot labels]`, the labelled one."""

    def call(self, inputs: Tensor) -> Tensor:
        if isinstance(inputs, list | tuple):
            v, kept = inputs
        else:
            v = inputs
            kept = tf.one_hot(tf.argmax(tf.reduce_sum(tf.square(v), axis=-1), axis=1), v.shape[1])
        masked = v * tf.expand_dims(tf.cast(kept, v.dtype), -1)
        return tf.reshape(masked, [-1, v.shape[1] * v.shape[2]])


class PrimaryCapsule(Layer):
    """[B, H, W, C] -> [B, I, dim_capsule]: a convolution that gives each of its pixels
    `num_capsule` squashed capsules."""

    arguments = (*_SIZES, "kernel_size", "strides", "padding", "groups", "gain")

    def __init__(
        self,
        num_capsule: int,
        dim_capsule: int,
        kernel_size: int | Sequence[int],
        strides: int | Sequence[int] = 1,
        padding: str = "valid",
        groups: int = 1,
        gain: str = TRAINABLE_GAIN,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.num_capsule, self.dim_capsule = num_capsule, dim_capsule
        self.kernel_size, self.strides = pair(kernel_size), pair(strides)
        self.padding, self.groups, self.gain = padding, groups, gain

    def build(self, input_shape: Sequence[int]) -> None:
        filters = self.num_capsule * self.dim_capsule
        shape = (*self.kernel_size, input_shape[-1] // self.groups, filters)
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer="glorot_uniform")
        self.bias = self.add_weight(name="bias", shape=(filters,), initializer="zeros")

    def call(self, inputs: Tensor) -> Tensor:
        s = tf.nn.conv2d(inputs, self.kernel, list(self.strides), self.padding.upper())
        s = tf.nn.bias_add(s, self.bias)
        if None in s.shape[1:]:
            return squash(tf.reshape(s, [tf.shape(s)[0], -1, self.dim_capsule]), self.gain)
        count = math.prod(s.shape[1:]) // self.dim_capsule
        return squash(tf.reshape(s, [-1, count, self.dim_capsule]), self.gain)


class Capsule(Layer):
    """[B, I, Di] -> [B, num_capsule, dim_capsule], by `routings` passes of dynamic routing.

    The kernel is [J, I, Do, Di], or [J, 1, Do, Di] with `share_weights`.
    """

    arguments = (*_SIZES, "routings", "share_weights", "gain")
    accumulates = True
    """Whether a pass adds its agreements to the logits, or replaces them."""

    def __init__(
        self,
        num_capsule: int,
        dim_capsule: int,
        routings: int = 3,
        share_weights: bool = False,
        gain: str = TRAINABLE_GAIN,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if routings < 1:
            raise ValueError(f"routings must be at least 1, not {routings}")
        self.num_capsule, self.dim_capsule = num_capsule, dim_capsule
        self.routings, self.share_weights, self.gain = routings, share_weights, gain

    def build(self, input_shape: Sequence[int]) -> None:
        _, count, size = input_shape
        shape = self.kernel_shape(1 if self.share_weights else count, size)
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer="random_normal")

    def kernel_shape(self, count: int, size: int) -> tuple[int, ...]:
        return (self.num_capsule, count, self.dim_capsule, size)

    def matrices(self) -> Tensor:
        """The kernel as [I or 1, Di, J, Do]."""
        return tf.transpose(self.kernel, [1, 3, 0, 2])

    def call(self, inputs: Tensor) -> Tensor:
        p = _predictions(inputs, self.matrices(), self.num_capsule, self.dim_capsule)
        logits = tf.zeros_like(p[..., :1])
        for _ in range(self.routings - 1):
            agreement = tf.matmul(p, self._route(logits, p), transpose_b=True)
            logits = logits + agreement if self.accumulates else agreement
        return tf.squeeze(self._route(logits, p), 2)

    def _route(self, logits: Tensor, p: Tensor) -> Tensor:
        """[B, J, 1, Do]"""
        return squash(tf.matmul(tf.nn.softmax(logits, axis=1), p, transpose_a=True), self.gain)


class PackedCapsule(Capsule):
    """The layer of Keras's CIFAR example. Its kernel is [I or 1, Di, J·Do]."""

    accumulates = False

    def kernel_shape(self, count: int, size: int) -> tuple[int, ...]:
        return (count, size, self.num_capsule * self.dim_capsule)

    def matrices(self) -> Tensor:
        return self.kernel


class AttentionCapsule(Layer):
    """[B, I, Di] -> [B, num_capsule, dim_capsule], by self-attention routing: one pass, with the
    couplings softmax_j(p · Σ_i p / √Do) + offset. The kernel is [J, I, Di, Do]."""

    arguments = (*_SIZES, "gain")

    def __init__(
        self, num_capsule: int, dim_capsule: int, gain: str = EXPONENTIAL_GAIN, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.num_capsule, self.dim_capsule, self.gain = num_capsule, dim_capsule, gain

    def build(self, input_shape: Sequence[int]) -> None:
        _, count, size = input_shape
        pairs = (self.num_capsule, count)
        shape = (*pairs, size, self.dim_capsule)
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer="he_normal")
        self.offset = self.add_weight(name="offset", shape=(*pairs, 1), initializer="zeros")

    def call(self, inputs: Tensor) -> Tensor:
        matrices = tf.transpose(self.kernel, [1, 2, 0, 3])
        p = _predictions(inputs, matrices, self.num_capsule, self.dim_capsule)
        agreement = tf.matmul(p, tf.reduce_sum(p, axis=2, keepdims=True), transpose_b=True)
        c = tf.nn.softmax(agreement / math.sqrt(self.dim_capsule), axis=1) + self.offset
        return squash(tf.reduce_sum(c * p, axis=2), self.gain)


class Function(Layer):
    """What a Lambda layer becomes: its `function` is set on the class, not kept in the config."""

    function: Callable[[Tensor], Tensor]

    def call(self, inputs: Tensor, mask: Any = None, training: Any = None) -> Tensor:
        """A file may record that the Lambda was called with a `mask` or with `training`."""
        return type(self).function(inputs)


class WrappedFunction(Function):
    """A wrapper such as TimeDistributed asks its layer for a shape without calling it."""

    def compute_output_shape(self, input_shape: Sequence[int | None]) -> tuple[int | None, ...]:
        traced = tf.function(self.call).get_concrete_function(tf.TensorSpec(input_shape))
        return tuple(traced.output_shapes)


def _predictions(u: Tensor, matrices: Tensor, capsules: int, size: int) -> Tensor:
    """u [B, I, Di] and matrices [I or 1, Di, J, Do] give p [B, J, I, Do]."""
    matrices = tf.reshape(matrices, [-1, u.shape[2], capsules * size])
    p = tf.matmul(tf.transpose(u, [1, 0, 2]), matrices)
    count = u.shape[1] or tf.shape(u)[1]
    return tf.transpose(tf.reshape(p, [count, -1, capsules, size]), [1, 2, 0, 3])


def pair(value: int | Sequence[int]) -> tuple[int, ...]:
    return (value, value) if isinstance(value, int) else tuple(value)


def bind(layer: type[Layer], keras: ModuleType, name: str, **members: Any) -> type:
    """`layer` as a class called `name` of that Keras."""
    members |= {"__module__": "capsc.keras", "__doc__": layer.__doc__}
    return type(name, (layer, keras.layers.Layer), members)
