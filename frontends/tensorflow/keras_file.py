"""What a `.h5` or `.keras` file holds, read without Keras and without running any of it."""

import json
import re
import shutil
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from capsc.frontends import limits
from capsc.frontends.tensorflow import formats
from capsc.frontends.tensorflow.failures import root_cause
from capsc.frontends.tensorflow.formats import CONFIG, METADATA, WEIGHTS
from capsc.ir.errors import CapscError
from capsc.ir.graph import Array

Json = dict[str, Any]

MAX_FILE_BYTES = 3 * limits.MODEL_BYTES
"""An optimizer's state makes a file up to three times the size of its model."""

_MEMBERS = (CONFIG, METADATA, WEIGHTS)
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError)


@dataclass(frozen=True)
class SavedLayer:
    entry: Json
    """The layer's part of the model's config. Edits reach the file that Keras is given."""
    weights: list[tuple[str | None, Array]]
    """(name, array) in order of creation. A .keras archive keeps no names."""

    @property
    def class_name(self) -> str:
        return str(self.entry["class_name"]).rpartition(">")[2]

    @property
    def config(self) -> Json:
        config: Json = self.entry["config"]
        return config

    @property
    def name(self) -> str:
        return str(self.config.get("name") or self.entry.get("name"))


class KerasFile:
    """A private copy, in the folder `scratch`, of the model at `path`."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path, self._scratch = path, scratch
        try:
            self._archived = path.is_dir() or not h5py.is_hdf5(path)
            version, config = self._unpack() if self._archived else self._copy()
            self.keras_major = int(version.partition(".")[0])
            self.config: Json = json.loads(config)
            for entry in objects(self.config):
                entry.pop("compile_config", None)
            with h5py.File(scratch / WEIGHTS) as store:
                _check_store(store, path)
                self.layers = list(self._layers(self.config, store.get("model_weights", store)))
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            if getattr(error, "errno", None) and isinstance(error, OSError):
                raise CapscError(f"{path} cannot be unpacked: {error.strerror}.") from None
            raise formats.damaged(path, "a Keras model", root_cause(error)) from None

    def save(self) -> Path:
        """Write the model, with its config as it now is, for Keras to load."""
        config = json.dumps(self.config)
        if not self._archived:
            with h5py.File(self._scratch / WEIGHTS, "r+") as store:
                store.attrs["model_config"] = config
            return (self._scratch / WEIGHTS).rename(self._scratch / "model.h5")
        with zipfile.ZipFile(self._scratch / "model.keras", "w") as archive:
            archive.writestr(CONFIG, config)
            for member in (METADATA, WEIGHTS):
                archive.write(self._scratch / member, member)
        return self._scratch / "model.keras"

    def _keep(self, file: Path, name: str) -> None:
        limits.check(file.stat().st_size, MAX_FILE_BYTES, f"Bytes in {self._path}")
        shutil.copyfile(file, self._scratch / name)

    def _copy(self) -> tuple[str, str]:
        self._keep(self._path, WEIGHTS)
        with h5py.File(self._scratch / WEIGHTS) as store:
            if "model_config" in store.attrs:
                return _text(store.attrs.get("keras_version", "2")), store.attrs["model_config"]
            if {"layer_names", "layers", "vars", "model_weights"} & {*store.attrs, *store}:
                raise formats.weights_only(str(self._path))
        raise formats.damaged(self._path, "a Keras model", "its HDF5 holds no model")

    def _unpack(self) -> tuple[str, str]:
        """Only the three known members are copied, so no name in the archive chooses a path."""
        folder = self._path
        if not folder.is_dir():
            folder = self._scratch / "archive"
            with zipfile.ZipFile(self._path) as archive:
                members = [it for it in archive.infolist() if it.filename in _MEMBERS]
                size = sum(member.file_size for member in members)
                limits.check(size, MAX_FILE_BYTES, f"Unpacked bytes in {self._path}")
                archive.extractall(folder, members)
        missing = [name for name in _MEMBERS if not (folder / name).is_file()]
        if CONFIG in missing and WEIGHTS not in missing:
            raise formats.weights_only(str(self._path))
        if missing:
            raise formats.damaged(self._path, "a Keras model", f"it has no {missing[0]}")
        for name in _MEMBERS:
            self._keep(folder / name, name)
        version = json.loads((self._scratch / METADATA).read_bytes())["keras_version"]
        return version, (self._scratch / CONFIG).read_text("utf-8")

    def _layers(self, model: Json, group: Any, nested: bool = False) -> Iterator[SavedLayer]:
        config = model["config"]
        entries = config if isinstance(config, list) else config.get("layers", [])
        seen: Counter[str] = Counter()
        for entry in entries:
            layer = SavedLayer(entry, [])
            if self._archived:
                own = _archived_group(group, layer.class_name, seen)
            else:
                own = group if nested else group.get(layer.name)
            if isinstance(layer.config, list) or "layers" in layer.config:
                yield from self._layers(entry, own, nested=True)
            elif own is not None and self._archived:
                layer.weights.extend((None, array) for array in _archived_weights(own))
            elif own is not None:
                layer.weights.extend(_named_weights(own, layer.name if nested else None))
            yield layer


def objects(config: Any) -> Iterator[Json]:
    """Every dictionary in a config, however deep."""
    pending = [config]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(item.values())
        elif isinstance(item, list):
            pending.extend(item)


def _check_store(store: Any, path: Path) -> None:
    """Refuse HDF5 that refers to other files, or declares arrays far larger than itself."""
    links: list[tuple[str, Any]] = []
    store.visititems_links(lambda name, link: links.append((name, link)))
    total = 0
    for name, link in links:
        item = store[name] if isinstance(link, h5py.HardLink) else None
        is_array = isinstance(item, h5py.Dataset)
        if item is None or (is_array and (item.external or item.is_virtual)):
            raise CapscError(
                f"'{name}' in {path} is a link to data that lies elsewhere.",
                "Save the model again with model.save(), which keeps it in one file.",
            )
        if is_array and "optimizer" not in name:
            limits.check_tensor(name, item.shape)
            total += item.nbytes
    limits.check(total, limits.MODEL_BYTES, f"Bytes of weights in {path}")


def _named_weights(group: Any, scope: str | None) -> Iterator[tuple[str, Array]]:
    """A nested model's layers share a group, with their names as scopes in it."""
    for path in map(_text, group.attrs.get("weight_names", ())):
        *scopes, name = path.split("/")
        if scope is None or scope in scopes:
            yield name.partition(":")[0], group[path][()]


def _archived_group(parent: Any, class_name: str, seen: Counter[str]) -> Any:
    """An archive numbers a model's layers by class: conv2d, conv2d_1, and so on."""
    key = re.sub("([a-z])([A-Z])", r"\1_\2", re.sub("(.)([A-Z][a-z]+)", r"\1_\2", class_name))
    key = key.lower()
    number, seen[key] = seen[key], seen[key] + 1
    key += f"_{number}" if number else ""
    for holder in ("layers/", "layers\\", "_layer_checkpoint_dependencies/"):
        if parent is not None and holder + key in parent:
            return parent[holder + key]
    return None


def _archived_weights(group: Any) -> Iterator[Array]:
    """A layer's own weights, then those of the layers that it holds."""
    own = group.get("vars", {})
    yield from (own[key][()] for key in sorted(own, key=lambda key: (len(key), key)))
    for key in group:
        if key != "vars" and isinstance(group[key], h5py.Group):
            yield from _archived_weights(group[key])


def _text(value: str | bytes) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
