"""The capsule layers of well-known projects, and which of our layers computes the same.

A class name alone means different maths in different projects. A layer is known only when its
class name, config keys, weight names and weight shapes all agree with a row of `_KNOWN`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from capsc.frontends.tensorflow.keras_file import Json, SavedLayer
from capsc.ir.gain import TEXTBOOK

_COMMON_KEYS = {"name", "trainable", "dtype", "autocast", "batch_input_shape"}
_COMMON_KEYS |= {"activity_regularizer", "kernel_initializer", "kernel_regularizer"}


@dataclass(frozen=True)
class Dialect:
    """One project's variant of the capsule maths. `routing` describes it for the user."""

    project: str
    gain: str
    routing: str
    length_epsilon: float = 1e-7


PAPER = Dialect("Q7-CapsNets", TEXTBOOK, "logits added to", 0.0)
CAPSNET_KERAS = Dialect("CapsNet-Keras", "q / (1 + q) / sqrt(q + 1e-7)", "logits added to")
KERAS_EXAMPLE = Dialect(
    "Keras's CIFAR example", "sqrt(q + 1e-7) / (0.5 + q + 1e-7)", "logits replaced in each pass"
)
EFFICIENT = Dialect(
    "Efficient-CapsNet", "(1 - exp(-sqrt(q))) / (sqrt(q) + 1e-20)", "self-attention routing"
)


@dataclass(frozen=True)
class StandIn:
    """One of our layers, to be loaded in place of a saved layer whose code is missing."""

    layer: str
    """A class of `layers`."""
    arguments: Json
    dialect: Dialect | None = None


@dataclass(frozen=True)
class _Known:
    dialect: Dialect
    class_name: str
    keys: str
    weights: dict[str, int]
    """The rank of each weight, by name."""
    layer: str
    arguments: Callable[[Json, Sequence[int]], Json | None]
    """Our layer's arguments, from the config and the first weight's shape; None if they clash."""
    optional_keys: set[str] = field(default_factory=set)

    def fits(self, layer: SavedLayer) -> bool:
        return (
            layer.class_name == self.class_name
            and set(layer.config) - _COMMON_KEYS - self.optional_keys == set(self.keys.split())
            and [array.ndim for _, array in layer.weights] == list(self.weights.values())
            and [name for name, _ in layer.weights] in ([*self.weights], [None] * len(self.weights))
        )


def _own(config: Json) -> Json:
    return {key: value for key, value in config.items() if key not in _COMMON_KEYS}


def _primary(config: Json, kernel: Sequence[int]) -> Json | None:
    return _own(config) if kernel[3] == config["num_capsule"] * config["dim_capsule"] else None


def _routed(config: Json, kernel: Sequence[int]) -> Json | None:
    fits = (kernel[0], kernel[2]) == (config["num_capsule"], config["dim_capsule"])
    return _own(config) if fits else None


def _packed(config: Json, kernel: Sequence[int]) -> Json | None:
    """With no saved config, only the example's own 10 × 16 capsules can be recognised."""
    arguments = {"num_capsule": 10, "dim_capsule": 16, "routings": 3} | _own(config)
    fits = arguments.pop("activation", "squash") == "squash"
    fits &= kernel[2] == arguments["num_capsule"] * arguments["dim_capsule"]
    return arguments | {"share_weights": kernel[0] == 1} if fits else None


def _depthwise(config: Json, kernel: Sequence[int]) -> Json | None:
    capsules, rest = divmod(config["F"], config["D"])
    sizes = {"num_capsule": capsules, "dim_capsule": config["D"], "groups": config["F"]}
    window = {"kernel_size": config["K"], "strides": config.get("s", 1)}
    return sizes | window if kernel[3] == config["F"] and not rest else None


def _attention(config: Json, kernel: Sequence[int]) -> Json | None:
    fits = (kernel[0], kernel[3]) == (config["N"], config["D"])
    return {"num_capsule": config["N"], "dim_capsule": config["D"]} if fits else None


_CONV = {"kernel": 4, "bias": 1}
_ROUTING = "num_capsule dim_capsule routings"
_WINDOW = "num_capsule dim_capsule kernel_size strides padding"
_EXAMPLE_KEYS = {*_ROUTING.split(), "share_weights", "activation"}
_KNOWN = (
    _Known(PAPER, "PrimaryCapsule", _WINDOW, _CONV, "PrimaryCapsule", _primary),
    _Known(PAPER, "Capsule", _ROUTING, {"weights": 4}, "Capsule", _routed),
    _Known(CAPSNET_KERAS, "CapsuleLayer", _ROUTING, {"W": 4}, "Capsule", _routed),
    _Known(
        KERAS_EXAMPLE, "Capsule", "", {"capsule_kernel": 3}, "PackedCapsule", _packed, _EXAMPLE_KEYS
    ),
    _Known(EFFICIENT, "PrimaryCaps", "F K N D", _CONV, "PrimaryCapsule", _depthwise, {"s"}),
    _Known(EFFICIENT, "FCCaps", "N D", {"W": 4, "b": 3}, "AttentionCapsule", _attention),
)


def stand_ins(layers: Sequence[SavedLayer]) -> list[tuple[SavedLayer, StandIn]]:
    """The known ones among `layers`. Those with no weights follow the dialect of the rest."""
    found = [(layer, it) for layer in layers if (it := _with_weights(layer))]
    dialects = {it.dialect for _, it in found}
    dialect = dialects.pop() if len(dialects) == 1 else None
    return found + [(layer, it) for layer in layers if (it := _weightless(layer, dialect))]


def _with_weights(layer: SavedLayer) -> StandIn | None:
    for known in _KNOWN:
        if known.fits(layer):
            arguments = known.arguments(layer.config, layer.weights[0][1].shape)
            if arguments is not None:
                return StandIn(known.layer, arguments | {"gain": known.dialect.gain}, known.dialect)
    return None


def _weightless(layer: SavedLayer, dialect: Dialect | None) -> StandIn | None:
    if layer.weights or not isinstance(layer.config, dict):
        return None
    match layer.class_name, list(_own(layer.config)):
        case "Length", []:
            epsilon = (dialect or CAPSNET_KERAS).length_epsilon
            return StandIn("Length", {"epsilon": epsilon}, dialect)
        case "Mask", []:
            return StandIn("Mask", {}, dialect)
        case "Squash", [] | ["eps"] if dialect is EFFICIENT and layer.config.get("eps", 0) < 1e-12:
            return StandIn("Squash", {"gain": EFFICIENT.gain}, dialect)
    return None


def primary_squash(layer: SavedLayer, dialects: set[Dialect | None]) -> StandIn | None:
    """CapsNet-Keras's Lambda, for when its code is not in the file or cannot run here."""
    if layer.name == "primarycap_squash" and CAPSNET_KERAS in dialects:
        return StandIn("Squash", {"gain": CAPSNET_KERAS.gain}, CAPSNET_KERAS)
    return None


def assumptions(used: Sequence[tuple[SavedLayer, StandIn]]) -> list[str]:
    """What the user is told: a sentence for each dialect."""
    names: dict[Dialect | None, list[str]] = {}
    for layer, stand_in in used:
        guessed = stand_in.layer == "PackedCapsule" and "routings" not in layer.config
        sizes = "{num_capsule} × {dim_capsule}, {routings} passes, none of which the file states"
        detail = f", taken as {sizes.format(**stand_in.arguments)}" if guessed else ""
        names.setdefault(stand_in.dialect, []).append(
            f"'{layer.name}' ({layer.class_name}{detail})"
        )
    return [
        f"Assumed {_describe(dialect)} for {', '.join(layers)}. "
        "If your code differs, give it with --custom-objects FILE.py."
        for dialect, layers in names.items()
    ]


def _describe(dialect: Dialect | None) -> str:
    if dialect is None:
        return "the usual meaning"
    return (
        f"the dialect of {dialect.project} (squash s · {dialect.gain}, q = |s|²; {dialect.routing})"
    )
