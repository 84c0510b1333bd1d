"""Make synthetic accelerometer recordings, train a gesture detector on them, and save it as ONNX.

It needs only NumPy, and onnx to write the file. Every random number is seeded.
"""

from pathlib import Path

import numpy as np
import onnx
from numpy.lib.stride_tricks import sliding_window_view
from onnx import helper, numpy_helper

CLASSES = ("rest", "wave", "circle", "knock")
RATE, WINDOW, CHANNELS = 50, 64, 16
LAYERS = ((5, 1), (3, 2), (3, 4))
"""The taps and the dilation of each convolution. None is padded, so all of them can stream."""
STEPS, BATCH = 600, 32


def gesture(kind: str, frames: int, rng: np.random.Generator) -> np.ndarray:
    """[frames, 3] in g, without gravity."""
    seconds, motion = np.arange(frames) / RATE, np.zeros((frames, 3))
    phase = 2 * np.pi * (rng.uniform(1.5, 3) * seconds + rng.uniform())
    if kind in ("wave", "circle"):
        motion[:, 0] = np.sin(phase)
    if kind == "circle":
        motion[:, 1] = np.cos(phase)
    if kind == "knock":
        since = seconds % rng.uniform(0.3, 0.5)
        motion[:, 2] = 2 * np.exp(-15 * since) * np.cos(2 * np.pi * 10 * since)
    return rng.uniform(0.4, 1) * motion


def recording(gestures: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """int16 [frames, 3] in mg, and for each frame the class at the middle of its window."""
    kinds = rng.permutation(np.arange(gestures) % len(CLASSES))
    lengths = rng.integers(2 * RATE, 4 * RATE, gestures)
    parts = [
        gesture(CLASSES[kind], frames, rng) + rng.normal((0, 0, 1), 0.1)
        for kind, frames in zip(kinds, lengths, strict=True)
    ]
    x = rng.normal(np.concatenate(parts), 0.05)
    y = np.pad(np.repeat(kinds, lengths), (WINDOW // 2, 0))[: len(x)]
    return np.rint(1000 * x).astype(np.int16), y.astype(np.uint8)


def windows(x: np.ndarray) -> np.ndarray:
    """[frames, WINDOW, 3] in g: the window after each frame, starting from zeros."""
    padded = np.pad(x / np.float32(1000), ((WINDOW - 1, 0), (0, 0)))
    return sliding_window_view(padded, WINDOW, 0).transpose(0, 2, 1)


def forward(weights: list[np.ndarray], x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The probabilities, and for `gradients` each convolution's patches and result."""
    kept = []
    for (taps, dilation), w, b in zip(LAYERS, weights[::2], weights[1::2], strict=False):
        frames = x.shape[1] - (taps - 1) * dilation
        patches = np.concatenate([x[:, tap * dilation :][:, :frames] for tap in range(taps)], 2)
        x = np.maximum(patches @ w + b, 0)
        kept += [patches, x]
    logits = x.mean(1) @ weights[-2] + weights[-1]
    exponentials = np.exp(logits - logits.max(1, keepdims=True))
    return exponentials / exponentials.sum(1, keepdims=True), kept


def gradients(weights: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    """Of the mean cross-entropy."""
    probabilities, kept = forward(weights, x)
    error = (probabilities - np.eye(len(CLASSES), dtype=np.float32)[y]) / len(y)
    found = [kept[-1].mean(1).T @ error, error.sum(0)]
    error = (error @ weights[-2].T)[:, None] / kept[-1].shape[1]
    for layer, (taps, dilation) in reversed(list(enumerate(LAYERS))):
        patches, result = kept[2 * layer : 2 * layer + 2]
        error = error * (result > 0)
        found[:0] = np.tensordot(patches, error, ((0, 1), (0, 1))), error.sum((0, 1))
        error = sum(
            np.pad(part, ((0, 0), (tap * dilation, (taps - 1 - tap) * dilation), (0, 0)))
            for tap, part in enumerate(np.split(error @ weights[2 * layer].T, taps, 2))
        )
    return found


def train(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """By gradient descent with momentum. Gives each layer's [inputs, outputs] matrix, and bias."""
    sizes = [(taps * (CHANNELS if n else 3), CHANNELS) for n, (taps, _) in enumerate(LAYERS)]
    weights = []
    for inputs, outputs in [*sizes, (CHANNELS, len(CLASSES))]:
        matrix = rng.normal(0, (2 / inputs) ** 0.5, (inputs, outputs))
        weights += [matrix.astype(np.float32), np.zeros(outputs, np.float32)]
    velocities = [np.zeros_like(w) for w in weights]
    for step in range(STEPS):
        batch = rng.integers(len(x), size=BATCH)
        slopes = gradients(weights, x[batch], y[batch])
        for w, velocity, slope in zip(weights, velocities, slopes, strict=True):
            velocity[...] = 0.9 * velocity + slope
            w -= 0.05 * (1 - step / STEPS) * velocity
    return weights


def to_onnx(weights: list[np.ndarray]) -> onnx.ModelProto:
    nodes, constants, x = [], {"dense.w": weights[-2], "dense.b": weights[-1]}, "acceleration"
    for layer, (taps, dilation) in enumerate(LAYERS):
        name, (w, b) = f"conv{layer + 1}", weights[2 * layer : 2 * layer + 2]
        constants |= {f"{name}.w": w.reshape(taps, -1, CHANNELS).T, f"{name}.b": b}
        operands, x = [x, f"{name}.w", f"{name}.b"], f"{name}.relu"
        nodes += [
            helper.make_node("Conv", operands, [name], name, dilations=[dilation]),
            helper.make_node("Relu", [name], [x], x),
        ]
    nodes += [
        helper.make_node("GlobalAveragePool", [x], ["mean"], "mean"),
        helper.make_node("Flatten", ["mean"], ["features"], "flatten"),
        helper.make_node("Gemm", ["features", "dense.w", "dense.b"], ["logits"], "dense"),
        helper.make_node("Softmax", ["logits"], ["gesture"], "softmax"),
    ]
    graph = helper.make_graph(
        nodes,
        "gesture",
        [helper.make_tensor_value_info("acceleration", onnx.TensorProto.FLOAT, (1, 3, WINDOW))],
        [helper.make_tensor_value_info("gesture", onnx.TensorProto.FLOAT, (1, len(CLASSES)))],
        [numpy_helper.from_array(array, name) for name, array in constants.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def main() -> None:
    folder, rng = Path(__file__).parent, np.random.default_rng(0)
    (x, y), calib, test = (recording(gestures, rng) for gestures in (200, 8, 12))
    weights = train(windows(x), y, rng)
    onnx.save(to_onnx(weights), folder / "gesture.onnx")
    np.savez_compressed(folder / "gesture_calib.npz", x=calib[0], y=calib[1])
    np.savez_compressed(folder / "gesture_test.npz", x=test[0], y=test[1])
    right = forward(weights, windows(test[0]))[0].argmax(1) == test[1]
    print(f"Float accuracy: {right.mean():.2%} of {len(right)} test frames")


if __name__ == "__main__":
    main()
