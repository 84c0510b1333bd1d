"""Trainable capsule layers that capsc compiles to fused kernels or loop nests.

They belong to the Keras that `tensorflow.keras` is: Keras 3, or Keras 2 when TF_USE_LEGACY_KERAS=1
is set. `layers_for(tf_keras)` gives the layers for Keras 2 in either case.
"""

from capsc.frontends.tensorflow.environment import default_keras
from capsc.frontends.tensorflow.layers import margin_loss, squash
from capsc.frontends.tensorflow.trainable import layers_for

__all__ = [
    "AttentionCapsule",
    "Capsule",
    "ConvCapsule",
    "EMCapsule",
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
ConvCapsule = _layers.ConvCapsule
EMCapsule = _layers.EMCapsule
Length = _layers.Length
Mask = _layers.Mask
PrimaryCapsule = _layers.PrimaryCapsule
Squash = _layers.Squash
