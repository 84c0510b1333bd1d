"""Capsule layers that route at each position of a feature map, for Keras 2 and 3 alike.

They have no base class until `layers.bind` gives them one. B is the batch, and H × W the positions.
At each position, the I capsules in a window vote for J output capsules.
"""

import math
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from capsc.frontends.tensorflow.layers import TRAINABLE_GAIN, Layer, Tensor, pair, squash

_LEAST_VARIANCE = 1e-4
"""Added to each variance, so that votes that coincide have a finite density."""
_LEAST_WEIGHT = 1e-6
"""Added to an activation or a sum of them before it divides, or its logarithm is taken."""


class _Windowed(Layer):
    """The arguments that both layers take."""

    arguments: tuple[str, ...] = ("num_capsule", "kernel_size", "strides", "padding", "routings")

    def __init__(
        self,
        num_capsule: int,
        kernel_size: int | Sequence[int] | None,
        strides: int | Sequence[int],
        padding: str,
        routings: int,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if routings < 1:
            raise ValueError(f"routings must be at least 1, not {routings}")
        if padding not in ("same", "valid"):
            raise ValueError(f"padding must be 'same' or 'valid', not {padding!r}")
        self.num_capsule, self.routings = num_capsule, routings
        self.kernel_size = None if kernel_size is None else pair(kernel_size)
        self.strides, self.padding = pair(strides), padding

    def check(self, input_shape: Sequence[int | None]) -> None:
        if len(input_shape) != 5 or None in input_shape[1:]:
            raise ValueError(
                f"{type(self).__name__} takes [batch, height, width, capsules, values], with only "
                f"the batch unknown, not {list(input_shape)}"
            )


class ConvCapsule(_Windowed):
    """[B, H, W, I, Di] -> [B, H', W', num_capsule, dim_capsule], routed at each position.

    Each of the I kinds of capsule makes its predictions by a convolution. The kernel is
    [rows, columns, Di, I·J·Do] or, with `share_weights`, one [rows, columns, Di, J·Do] for all.
    """

    arguments = (*_Windowed.arguments, "dim_capsule", "share_weights", "gain")

    def __init__(
        self,
        num_capsule: int,
        dim_capsule: int,
        kernel_size: int | Sequence[int],
        strides: int | Sequence[int] = 1,
        padding: str = "valid",
        routings: int = 3,
        share_weights: bool = True,
        gain: str = TRAINABLE_GAIN,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_capsule, kernel_size, strides, padding, routings, **kwargs)
        self.dim_capsule, self.share_weights, self.gain = dim_capsule, share_weights, gain

    def build(self, input_shape: Sequence[int]) -> None:
        self.check(input_shape)
        *_, kinds, size = input_shape
        filters = (1 if self.share_weights else kinds) * self.num_capsule * self.dim_capsule
        shape = (*(self.kernel_size or input_shape[1:3]), size, filters)
        self.kernel = self.add_weight(name="kernel", shape=shape, initializer="he_normal")

    def call(self, inputs: Tensor) -> Tensor:
        p = self._predictions(inputs)
        logits = tf.zeros_like(p[..., :1])
        for _ in range(self.routings - 1):
            logits += tf.reduce_sum(p * self._route(logits, p), axis=-1, keepdims=True)
        return tf.squeeze(self._route(logits, p), 3)

    def _predictions(self, u: Tensor) -> Tensor:
        """[B, H', W', I, J, Do]"""
        kinds, padding = u.shape[3], self.padding.upper()
        if self.share_weights:  # one convolution, so that a build holds its weights once
            p = tf.nn.conv3d(u, tf.expand_dims(self.kernel, 2), [1, *self.strides, 1, 1], padding)
        else:
            pairs = zip(tf.unstack(u, axis=3), tf.split(self.kernel, kinds, axis=-1), strict=True)
            p = tf.concat([tf.nn.conv2d(x, w, list(self.strides), padding) for x, w in pairs], -1)
        return tf.reshape(p, [-1, *p.shape[1:3], kinds, self.num_capsule, self.dim_capsule])

    def _route(self, logits: Tensor, p: Tensor) -> Tensor:
        """[B, H', W', 1, J, Do]"""
        s = tf.reduce_sum(tf.nn.softmax(logits, axis=4) * p, axis=3, keepdims=True)
        return squash(s, self.gain)


class EMCapsule(_Windowed):
    """Matrix capsules with EM routing (Hinton, Sabour and Frosst, 2018).

    It takes poses [B, H, W, C, P²] and activations [B, H, W, C], and gives the same two for
    `num_capsule` capsules at each position of a window. With no `kernel_size` it is a class layer:
    all positions vote, with one matrix for each kind, and the results have no H and W.

    A vote is a P × P pose times a learned matrix. Each pass fits a Gaussian to an output's votes,
    and shares every input among the outputs by how likely its votes are. The cost of an output is
    taken for each input, not summed over them, so that one `inverse_temperature` suits any window.
    """

    arguments = (*_Windowed.arguments, "inverse_temperature")

    def __init__(
        self,
        num_capsule: int,
        kernel_size: int | Sequence[int] | None = None,
        strides: int | Sequence[int] = 1,
        padding: str = "valid",
        routings: int = 3,
        inverse_temperature: float = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_capsule, kernel_size, strides, padding, routings, **kwargs)
        self.inverse_temperature = inverse_temperature

    def build(self, input_shape: Sequence[Sequence[int]]) -> None:
        poses, activations = input_shape
        self.check(poses)
        side = math.isqrt(poses[4])
        if side * side != poses[4] or tuple(activations[1:]) != tuple(poses[1:4]):
            raise ValueError(
                "EMCapsule takes square poses, flattened, and one activation for each, not "
                f"{list(poses)} and {list(activations)}"
            )
        count = math.prod(self.kernel_size or ()) * poses[3]
        matrices, outputs = (count, self.num_capsule, side, side), (self.num_capsule, 1)
        self.kernel = self.add_weight(name="kernel", shape=matrices, initializer=_unit_gain(side))
        self.beta_u = self.add_weight(name="beta_u", shape=outputs, initializer="zeros")
        self.beta_a = self.add_weight(name="beta_a", shape=outputs, initializer="zeros")

    def call(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        poses, activations = (self._windows(x) for x in (inputs[0], inputs[1][..., None]))
        places, kinds = poses.shape[1:3], self.kernel.shape[0]
        count, side = poses.shape[3], self.kernel.shape[-1]
        matrices = tf.tile(self.kernel, [count // kinds, 1, 1, 1])
        poses = tf.reshape(poses, [-1, math.prod(places), count, side, side])
        votes = tf.einsum("bnirk,ijkc->bnijrc", poses, matrices)
        votes = tf.reshape(votes, [-1, math.prod(places), count, self.num_capsule, side * side])
        present = tf.reshape(activations, [-1, math.prod(places), count, 1, 1])
        mean, active = self._route(votes, present)
        shape = [-1, *(places if self.kernel_size else ()), self.num_capsule]
        return [tf.reshape(mean, [*shape, side * side]), tf.reshape(active, shape)]

    def _windows(self, x: Tensor) -> Tensor:
        """[B, H, W, C, n] -> [B, H', W', I, n]. Padding is capsules with no activation."""
        _, height, width, kinds, size = x.shape
        if self.kernel_size is None:
            return tf.reshape(x, [-1, 1, 1, height * width * kinds, size])
        x = tf.reshape(x, [-1, height, width, kinds * size])
        if self.padding == "same":
            pads = map(_same_padding, (height, width), self.kernel_size, self.strides)
            x = tf.pad(x, [(0, 0), *pads, (0, 0)])
        (rows, columns), (down, across) = self.kernel_size, self.strides
        bottom, right = x.shape[1] - rows + 1, x.shape[2] - columns + 1
        taps = [
            x[:, row : row + bottom : down, column : column + right : across]
            for row in range(rows)
            for column in range(columns)
        ]
        return tf.reshape(tf.concat(taps, -1), [-1, *taps[0].shape[1:3], len(taps) * kinds, size])

    def _route(self, votes: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """Votes [B, N, I, J, P²] and activations [B, N, I, 1, 1] give those of the outputs."""
        inputs, outputs = votes.shape[2:4]
        shares = present * tf.fill([outputs, 1], tf.constant(1 / outputs, votes.dtype))
        for number in range(self.routings):
            # The M step.
            total = tf.reduce_sum(shares, axis=2, keepdims=True)
            weights = shares / (total + _LEAST_WEIGHT)
            mean = tf.reduce_sum(weights * votes, axis=2, keepdims=True)
            squares = tf.square(votes - mean)
            variance = tf.reduce_sum(weights * squares, axis=2, keepdims=True) + _LEAST_VARIANCE
            log_deviation = 0.5 * tf.math.log(variance)
            cost = total * tf.reduce_sum(self.beta_u + log_deviation, axis=-1, keepdims=True)
            sharpness = self.inverse_temperature * (number + 1) / self.routings
            active = tf.sigmoid(sharpness * (self.beta_a - cost / inputs))
            if number < self.routings - 1:
                # The E step. The density's constant factor cancels in the softmax.
                surprise = tf.reduce_sum(
                    squares / (2 * variance) + log_deviation, -1, keepdims=True
                )
                logits = tf.math.log(active + _LEAST_WEIGHT) - surprise
                shares = present * tf.nn.softmax(logits, axis=3)
        return mean, active


def _unit_gain(side: int) -> dict[str, Any]:
    """The config of an initializer whose matrices keep a pose about as large as it is."""
    return {"class_name": "RandomNormal", "config": {"stddev": side**-0.5}}


def _same_padding(size: int, window: int, stride: int) -> tuple[int, int]:
    """Before and after one axis, as a Keras convolution pads it."""
    total = max((-(-size // stride) - 1) * stride + window - size, 0)
    return total // 2, total - total // 2
