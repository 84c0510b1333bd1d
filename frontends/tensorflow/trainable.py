"""The layers of `capsc.keras`, as classes of one Keras or the other."""

from functools import cache
from types import ModuleType, SimpleNamespace

from capsc.frontends.tensorflow import layers, local_routing

_LAYERS = (
    layers.AttentionCapsule,
    layers.Capsule,
    layers.Length,
    layers.Mask,
    layers.PrimaryCapsule,
    layers.Squash,
    local_routing.ConvCapsule,
    local_routing.EMCapsule,
)


@cache
def layers_for(keras: ModuleType) -> SimpleNamespace:
    """The layers for `keras` or `tf_keras`, registered there so that saved models load."""
    register = keras.utils.register_keras_serializable("capsc")
    register(layers.margin_loss)
    bound = {it.__name__: layers.bind(it, keras, it.__name__) for it in _LAYERS}
    return SimpleNamespace(**{name: register(layer) for name, layer in bound.items()})
