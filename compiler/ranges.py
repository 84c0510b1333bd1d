"""Where the ranges come from: calibration data, the model itself, or made-up inputs."""

import warnings

import numpy as np
import onnx_ir as ir

from capsc.frontends.data import open_samples
from capsc.ir.data import Samples
from capsc.ir.errors import CapscWarning
from capsc.ir.graph import name_of, shape_of
from capsc.ir.quantization import Ranges, store_ranges, stored_ranges
from capsc.ir.state import port_inputs
from capsc.passes.quantize.calibrate import calibrate, ranged_names
from capsc.passes.quantize.calibrate.levels import suit_levels
from capsc.passes.quantize.calibrate.synthetic import guess_ranges, synthetic_pictures
from capsc.passes.quantize.prequantized import implied_ranges, is_enough


def store_calibrated(model: ir.Model, samples: Samples) -> None:
    store_ranges(model, suit_levels(model, samples, calibrate(model, samples, headroom=True)))


def find_ranges(model: ir.Model, samples: Samples | None, preprocess: str | None) -> Ranges:
    if samples is not None:
        store_calibrated(model, samples)
    ranges = stored_ranges(model)
    if all(name in ranges for name in ranged_names(model)):
        if samples is None:
            message = "No calibration data: using the ranges that are stored in the model."
            warnings.warn(message, CapscWarning, stacklevel=1)
        return ranges
    known = implied_ranges(model, ranges)
    if is_enough(model, known):
        return known
    pictures = synthetic_pictures(model)
    spanned = known.keys() >= pictures.keys()
    for name, each in pictures.items():
        if spanned:
            each[...] = np.interp(each, (0, 1), known[name])
        elif preprocess:
            each *= 255
        else:
            each[1::3] = 2 * each[1::3] - 1
    shapes = {name_of(value): shape_of(value) for value in port_inputs(model.graph)}
    assumed = "0 to 255 before --preprocess" if preprocess else "-1 to 1"
    if spanned:
        preprocess, assumed = None, "as wide as the model's own input range"
    warnings.warn(
        f"No calibration data: ranges are guessed from synthetic inputs, taken to be {assumed}. "
        "Accuracy may suffer, and other inputs will be clipped. "
        "Pass --calib with a few hundred real inputs.",
        CapscWarning,
        stacklevel=1,
    )
    return guess_ranges(model, open_samples(pictures, shapes, preprocess)) | ranges
