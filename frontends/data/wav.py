"""WAV files, for models that take audio samples. Values count in steps of 16-bit PCM."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from capsc.frontends.data.layout import squeezed
from capsc.frontends.data.named import only_input
from capsc.frontends.data.schema import Schema, note
from capsc.frontends.data.stored import Dataset, Stored, TooShortError, cut_short, reading, rejoined
from capsc.frontends.data.windows import Window
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array, Shape

WAV_SUFFIXES = {".wav", ".wave"}
_FULL_SCALE = 32768
_BLOCK_VALUES = 1 << 16


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read_wav(path: Path, inputs: Mapping[str, Shape], schema: Schema) -> Dataset:
    name, shape = only_input(path, inputs)
    with _opened(path) as sound:
        frames, channels, rate = sound.frames, sound.channels, sound.samplerate
    if schema.sample_rate not in (None, rate):
        raise CapscError(
            f"{path} has {rate:,} samples a second, and the model's other audio has "
            f"{schema.sample_rate:,}.",
            "Resample it to the rate that the model was trained at.",
        )
    is_mixed = channels > 1 and len(squeezed(shape)) < 2
    window = Window.of(shape, 1 if is_mixed else channels, schema.hop)
    if window is None:
        raise CapscError(
            f"{path} has {channels} channels of samples, which do not fit the input {name!r} "
            f"{list(shape)}.",
            "If the model takes a spectrogram, compute it as in training, and save it as .npy.",
        )
    if not frames:
        raise TooShortError(f"{path} holds no sound.", "Record it again.")
    if is_mixed:
        note(f"The channels of {path} are averaged, as the model takes one.")
    if frames < window.steps:
        note(f"{path} is shorter than the model's {window.steps:,} samples, so silence is added.")

    def blocks() -> Iterator[Array]:
        with _opened(path) as sound:
            for start in range(0, frames, length := max(_BLOCK_VALUES // channels, 1)):
                block = sound.read(length, always_2d=True) * _FULL_SCALE
                if len(block) < min(length, frames - start):
                    raise cut_short(str(path), (frames, channels))
                yield block.mean(1, keepdims=True) if is_mixed else block
        yield np.zeros((max(window.steps - frames, 0), window.channels))

    sizes = (max(window.count(frames), 1), *window.shape)
    stored = Stored(str(path), sizes, rejoined(lambda: window.cut(blocks())))
    return Dataset({name: stored}, schema=replace(schema, sample_rate=rate))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import soundfile  # it loads a C library, which most runs do not need

    with reading(str(path), soundfile.SoundFileError), path.open("rb") as file:
        if not is_wav(file.read(12)):
            raise CapscError(f"{path} is not a WAV file.", "Convert it to WAV.")
        with soundfile.SoundFile(path) as sound:
            yield sound
