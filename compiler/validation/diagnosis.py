"""Where the accuracy went: the layers by the error that each adds, with cause and remedy."""

from dataclasses import dataclass
from typing import Literal

from capsc.passes.tune.attribution import Blame
from capsc.passes.tune.closeness import decibels
from capsc.runners.manifest import Manifest, port_dtype

Cause = Literal["saturation", "weights", "range", "rounding"]
_UNDERUSED = 0.25
"""A tensor whose peak is under this share of its range wastes two bits or more."""


@dataclass(frozen=True)
class Loss:
    """The error that one input or layer adds to the model's outputs."""

    name: str
    op: str
    share: float
    """Its percentage of the error that all the layers add to the outputs."""
    snr_db: float
    """The outputs' signal-to-noise ratio if this layer alone were quantized."""
    saturated: float
    """The percentage of its values that lie beyond its range."""
    cause: Cause
    remedy: str


def rank(blames: list[Blame], manifest: Manifest) -> list[Loss]:
    """The worst first."""
    total = sum(blame.noise for blame in blames)
    return [
        Loss(
            blame.name,
            blame.op,
            round(100 * blame.noise / (total or 1), 1),
            decibels(1, blame.noise),
            round(100 * blame.saturated / blame.values, 2),
            cause := _cause(blame),
            _remedy(blame, cause, manifest),
        )
        for blame in sorted(blames, key=lambda blame: -blame.noise)
    ]


def _share_of_range_used(blame: Blame) -> float:
    return blame.peak / max(map(abs, blame.qparams.range))


def _cause(blame: Blame) -> Cause:
    worst = max(blame.rounding, blame.clipping, blame.arithmetic)
    if worst == blame.rounding:
        return (
            "range"
            if _share_of_range_used(blame) < _UNDERUSED and blame.qparams.bits == 8
            else "rounding"
        )
    return "saturation" if worst == blame.clipping else "weights"


def _remedy(blame: Blame, cause: Cause, manifest: Manifest) -> str:
    if cause == "range" and blame.is_output and not blame.is_fixed:
        return (
            f"Its values reach only ±{blame.peak:.3g}, on a scale that other channels or outliers "
            "in --calib have set. Compile with --output-type float32."
        )
    if cause in ("saturation", "range"):
        return _range_remedy(blame, cause, manifest["calibration_samples"] > 0)
    choice = manifest["choices"].get(blame.name) if cause == "weights" else None
    if choice:
        given_up = ["4-bit weights"] * (choice["bits"] == 4)
        given_up += [f"{choice['pruned']} inputs pruned"] * (choice["pruned"] > 0)
        return (
            f"It has {' and '.join(given_up)}. Allow more --flash, or edit its line in "
            "choices.json and compile with --choices."
        )
    if manifest["quant"] == "pow2":
        return "Power-of-two scales waste up to a bit. Compile with --quant affine."
    if cause == "weights" and not blame.is_fixed and not manifest["calibration_samples"]:
        return "Its arithmetic was rounded with no data. Compile with --calib."
    if cause == "rounding" and not blame.is_fixed and (remedy := _width_remedy(blame, manifest)):
        return remedy
    return (
        f"This is what {'its weights' if cause == 'weights' else f'{blame.qparams.bits} bits'} "
        "can hold. To do better, train the model with quantization."
    )


def _width_remedy(blame: Blame, manifest: Manifest) -> str | None:
    """The flag that gives the tensor finer steps, if there is one."""
    if blame.op == "Input" and port_dtype(manifest["inputs"][0]).name == "int8":
        return "One int8 scale is too coarse for it. Compile with --input-type float32."
    if blame.is_output and port_dtype(manifest["outputs"][0]).name == "int8":
        return "One int8 scale is too coarse for it. Compile with --output-type int16 or float32."
    if blame.qparams.bits == 8:
        return "8 bits are too coarse for its result. Compile with --activations 16."
    return None


def _range_remedy(blame: Blame, cause: Cause, is_calibrated: bool) -> str:
    low, high = blame.qparams.range
    fact = f"Its values reach ±{blame.peak:.3g}, and its range is {low:.3g} to {high:.3g}."
    if blame.is_fixed:
        return f"{fact} The source model fixed that. Check --preprocess, or compile its float form."
    if blame.op == "Input":
        return f"{fact} Check --preprocess, or compile with data like this as --calib."
    if not is_calibrated:
        return f"{fact} Compile with data like this as --calib."
    if cause == "saturation":
        return f"{fact} Add data like this to --calib."
    return f"{fact} Take outliers out of --calib, and check that it is scaled like this data."
