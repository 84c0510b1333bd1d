"""The spread of models, targets and flags. Those from ../shared join where that folder exists."""

import itertools

import numpy as np
import onnx

from support import ROOT, SHARED
from support.capsnets import capsnet
from support.cnns import cnn
from support.dialects import draw

_SAMPLES = 24
_FAMILIES = ("cortex-m4", "cortex-m55", "gap8", "cortex-m0plus", "cortex-m7")
_SHRUNK = {
    "choices": {
        "capsnet/primary/BiasAdd": {"bits": 4},
        "capsnet/classes/DynamicRouting": {"bits": 4, "pruned": 16},
    }
}
_EXAMPLE = [
    *((target, {}) for target in (*_FAMILIES, "host", "rv32imc")),
    ("cortex-m4", {"optimize": "ram", "name": "other", "arena_section": ".dtcm"}),
    ("cortex-m33", {"quant": "pow2"}),
    ("cortex-m4", {"kernels": "cmsis-nn"}),
    ("cortex-m4", {"flash": 150_000}),
    ("cortex-m4", _SHRUNK),
    ("cortex-m55", _SHRUNK),
    ("gap9", {"cores": 3} | _SHRUNK),
    ("gap8", {"kernels": "pulp-nn"}),
]
_FROM_SHARED = {
    "mlperf/kws_int8": [
        *((target, {}) for target in _FAMILIES[:3]),
        ("cortex-m55", {"kernels": "cmsis-nn"}),
    ],
    "mlperf/ic_int8": [
        *((target, {}) for target in _FAMILIES[:3]),
        ("cortex-m3", {"ram": 17_000}),
        ("cortex-m4", {"kernels": "cmsis-nn", "optimize": "ram"}),
    ],
    "mlperf/vww_int8": [("cortex-m4", {})],
    "mlperf/ad_int8": [("cortex-m7", {})],
    "paper/caps_net_cifar": [("cortex-m4", {})],
    "capsnets/torch_attention": [("cortex-m55", {}), ("gap8", {})],
    "capsnets/torch_input_softmax": [("cortex-m4", {}), ("gap8", {})],
    "cnn/espdl_streaming": [("cortex-m4", {})],
}


def jobs(folder):
    """By name, the arguments of each compile. Generated models and data go in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    models = {"example": (ROOT / "examples/fashion_capsnet.onnx", _EXAMPLE)}
    generated = {f"cnn{seed}": cnn(seed) for seed in range(20)}
    generated |= {f"capsnet{seed}": capsnet(draw(seed, front=True)) for seed in range(5)}
    for (name, model), target in zip(generated.items(), itertools.cycle(_FAMILIES)):
        _write_once(folder / f"{name}.onnx", lambda path, model=model: onnx.save(model, path))
        models[name] = folder / f"{name}.onnx", [(target, {})]
    for name, builds in _FROM_SHARED.items() if SHARED.exists() else ():
        models[name.partition("/")[2]] = SHARED / f"models/{name}.onnx", builds
    return {
        "-".join([name, target, *options]): {
            "model": str(model),
            "target": target,
            "calib": None if name.endswith("int8") else str(_noise(model, folder / f"{name}.npz")),
            "options": options,
        }
        for name, (model, builds) in models.items()
        for target, options in builds
    }


def _noise(model, path):
    def write(path):
        rng, graph = np.random.default_rng(0), onnx.load(model, load_external_data=False).graph
        constants = {each.name for each in graph.initializer}
        shapes = {
            value.name: [size.dim_value or 1 for size in value.type.tensor_type.shape.dim]
            for value in graph.input
            if value.name not in constants
        }
        np.savez(path, **{k: rng.random((_SAMPLES, *v), np.float32) for k, v in shapes.items()})

    return _write_once(path, write)


def _write_once(path, write):
    """Cached builds of earlier commits stay valid only while their inputs stay the same."""
    if not path.exists():
        write(path)
    return path
