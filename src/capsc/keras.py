"""Trainable capsule layers that capsc compiles to its fused kernels.

They belong to the Keras that `tensorflow.keras` is: Keras 3, or Keras 2 when TF_USE_LEGACY_KERAS=1
is set. `layers_for(tf_keras)` gives the layers for Keras 2 in either case.
"""

from capsc.frontends.tensorflow.environment import default_keras
from capsc.frontends.tensorflow.layers import layers_for, margin_loss, squash

__all__ = [
    "AttentionCapsule",
    "Capsule",
    "Length",
    "Mask",
    "PrimaryCapsule",
    "Squash",
    "layers_for",
    "margin_loss",
    "squash",
]

_layers = layers_for(default_keras())
AttentionCapsule = _layers.AttentionCapsule
Capsule = _layers.Capsule
Length = _layers.Length
Mask = _layers.Mask
PrimaryCapsule = _layers.PrimaryCapsule
Squash = _layers.Squash
