"""Seeded small models that 8 bits find hard: offsets, mixed scales and outliers."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import onnx
import onnx_ir as ir

import capsc
from capsc.compiler.validation.buffers import Buffer
from capsc.ir.reference import evaluate
from support.floats import model_of, run_float

CALIBRATION, FRESH = 200, 300


@dataclass(frozen=True)
class Awkward:
    model: onnx.ModelProto
    calib: np.ndarray
    fresh: np.ndarray
    """Test inputs with no outliers, within what calibration saw."""

    def worst_db(self, build):
        """The worst channel about its mean, on the fresh inputs, against onnxruntime."""
        wanted = run_float(self.model, {"x": self.fresh})[0][:, 0].astype(float)
        others = (0, *range(2, wanted.ndim))
        signal = np.square(wanted - wanted.mean(0)).sum(others)
        noise = np.square(self._reference(build) - wanted).sum(others)
        return float(np.min(10 * np.log10(signal / noise)))

    def _reference(self, build):
        """What the C gives, without the time that it takes to link."""
        (x,), (y,) = (map(Buffer.from_json, ports) for ports in (build.inputs, build.outputs))
        integer = ir.from_proto(onnx.load_from_string(build.files["onnx/integer.onnx"]))
        return y.decode(*evaluate(integer, {x.tensor: x.encode(self.fresh)}))[:, 0]

    def compile(self, **options):
        """The build, and the text of its warnings."""
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            build = capsc.compile(self.model, "host", calib=self.calib, **options)
        return build, "\n".join(str(each.message) for each in warned)

    def follow_advice(self):
        """The worst channel with no flags, the warning, and the worst channel with its flags."""
        build, warning = self.compile()
        advice = re.search(r"Compile with (.*), which", warning)
        flags = re.findall(r"--(\S+) (\S+)", advice[1]) if advice else []
        options = {name.replace("-", "_"): value for name, value in flags}
        advised = self.compile(**options)[0] if options else build
        return self.worst_db(build), warning, self.worst_db(advised)


def awkward(seed):
    """A perceptron or a CNN. Its inputs and its outputs each have their own units, or none."""
    rng = np.random.default_rng(seed)
    inputs, hidden, outputs = rng.integers([2, 8, 1], [9, 25, 7]).tolist()
    image = [4, 4] if rng.random() < 0.3 else []
    ones = [1] * len(image)
    (scale, offset), (gain, level) = (_units(rng, n, ones) for n in (inputs, outputs))
    layers = {}
    for name, rows, columns in (("w1", inputs, hidden), ("w2", hidden, outputs)):
        weights = rng.normal(size=(rows, columns)) / rows**0.5
        layers[name] = weights.T.reshape(columns, rows, 1, 1) if image else weights
    product = "Conv" if image else "MatMul"
    activation, last = rng.choice(["Relu", "Tanh"]), rng.choice(["Identity"] * 3 + ["Sigmoid"])
    model = model_of(
        f"""g (float{[1, inputs, *image]} x) => (float{[1, outputs, *image]} y) {{
            centred = Sub(x, offset)
            standard = Div(centred, scale)
            a = {product}(standard, w1)
            b = {activation}(a)
            c = {product}(b, w2)
            d = {last}(c)
            e = Mul(d, gain)
            y = Add(e, level)
        }}""",
        **layers,
        **{"scale": scale, "offset": offset, "gain": gain, "level": level},
    )
    calib, fresh = (rng.uniform(-2, 2, (n, 1, inputs, *image)) for n in (CALIBRATION, FRESH))
    if rng.random() < 0.3:
        calib[rng.choice(CALIBRATION, rng.integers(1, 4))] *= 10 ** rng.uniform(0.5, 2)
    return Awkward(model, *(np.float32(x * scale + offset) for x in (calib, fresh)))


def _units(rng, count, ones):
    """For each channel, a scale and an offset, each of which spans up to three decades."""
    decades = rng.choice([0, 0, 1, 2, 3])
    scale = 10 ** rng.uniform(-decades / 2, decades / 2, count)
    reach = rng.choice([0, 0, 10, 100, 1000])
    offset = reach * scale * rng.uniform(-1, 1, count if rng.random() < 0.5 else 1)
    return scale.reshape(count, *ones), offset.reshape(count, *ones)
