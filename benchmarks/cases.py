"""The networks that are measured. docs/performance.md says where each comes from."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

import capsc
from capsc.ir.graph import Array

ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(os.environ.get("CAPSC_BENCH_DIR") or ROOT.parent / "shared")
"""Holds the networks and their data."""


@dataclass(frozen=True)
class Case:
    name: str
    model: Path
    data: Path | None = None
    """The stem of DATA_calib.npz and DATA_test.npz. A model that comes quantized needs none."""
    preprocess: str | None = None
    stand_in: tuple[int, ...] = ()
    """For a model whose own data is not at hand: resize the pictures to this, and drop labels."""

    @property
    def key(self) -> str:
        """Its name on the command line, such as "mnist" or "kws"."""
        return self.model.stem.removeprefix("caps_net_").removesuffix("_int8")

    @property
    def files(self) -> list[Path]:
        data = [Path(f"{self.data}_{split}.npz") for split in ("calib", "test") if self.data]
        return [self.model, *data]

    def samples(self, split: str, limit: int | None = None) -> tuple[Array, Array | None]:
        with np.load(f"{self.data}_{split}.npz") as archive:
            x, labels = archive["x"][:limit], archive["y"][:limit]
        for axis, size in enumerate(self.stand_in, 1):
            x = x.take(np.linspace(0, x.shape[axis], size, endpoint=False).astype(int), axis)
        return x, None if self.stand_in else labels

    def compile(self, target: str, samples: int | None = None, **options: Any) -> capsc.Build:
        calib = self.samples("calib", samples)[0] if self.data else None
        with warnings.catch_warnings(action="ignore", category=capsc.CapscWarning):
            return capsc.compile(
                self.model, target, calib=calib, preprocess=self.preprocess, **options
            )


def _paper(name: str, file: str, data: str, preprocess: str = "x/255", **more: Any) -> Case:
    model = FOLDER / f"models/paper/caps_net_{file}.onnx"
    return Case(f"{name} CapsNet", model, FOLDER / "data" / data, preprocess, **more)


def _mlperf(name: str, file: str) -> Case:
    return Case(f"MLPerf {name}", FOLDER / f"models/mlperf/{file}_int8.onnx")


MNIST = _paper("MNIST", "mnist", "mnist")
SNORB = _paper("smallNORB", "snorb", "cifar10", "x/64 - 1.9", stand_in=(32, 32, 2))
CIFAR = _paper("CIFAR-10", "cifar", "cifar10")
IMAGES, KEYWORDS = _mlperf("images", "ic"), _mlperf("keywords", "kws")
WAKE_WORDS, ANOMALIES = _mlperf("wake words", "vww"), _mlperf("anomalies", "ad")
CAPSNETS = MNIST, SNORB, CIFAR
MLPERF = IMAGES, KEYWORDS, WAKE_WORDS, ANOMALIES


def check_files(cases: Iterable[Case]) -> None:
    """Name every missing file at once, before anything is measured."""
    missing = sorted({path for case in cases for path in case.files if not path.is_file()})
    if missing:
        names = "".join(f"  {path.relative_to(FOLDER).as_posix()}\n" for path in missing)
        raise click.ClickException(
            f"{FOLDER} lacks these networks and data:\n{names}"
            "docs/performance.md says where each comes from. "
            "If they are in another folder, set CAPSC_BENCH_DIR to it."
        )
