"""choices.json: each layer's width and pruning, for a user to edit and to compile with again."""

import json
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import onnx_ir as ir

from capsc.ir.errors import CapscError, CapscWarning
from capsc.ir.layer_names import NODE_NAME_KEY
from capsc.ir.ops import FloatLoop, QConv, Recurrence, op_of
from capsc.ir.plan import layers_of
from capsc.passes.layout.concat import parts_of
from capsc.passes.quantize.tuning import Choice, Choices
from capsc.passes.tune.layers import Weighted, weighted_layers

FILE = "choices.json"
FORMAT_VERSION = 1
_LARGEST_FILE = 1 << 20
_START_AGAIN = f"Start from the {FILE} in a build of this model."


@dataclass(frozen=True)
class ChoicesFile:
    origin: str
    entries: Mapping[str, Mapping[str, int]]

    def choices(self, model: ir.Model) -> Choices:
        """The entries, once they are known to suit that simplified float model."""
        layers = weighted_layers(model)
        by_name = {layer.name: layer for layer in layers}
        # A file from before layers had their source's names calls them after their nodes.
        by_node = {it.node.metadata_props.get(NODE_NAME_KEY, it.name): it for it in layers}
        by_name = by_node | by_name if self.entries.keys() <= by_name.keys() else by_name | by_node
        unknown = [name for name in self.entries if name not in by_name]
        if any(isinstance(op_of(node), FloatLoop | Recurrence) for node in model.graph):
            self._warn_of_unrolled(unknown)
        elif unknown:
            close = get_close_matches(unknown[0], [layer.name for layer in layers], 1)
            raise CapscError(
                f"{self.origin}: the model has no layer '{unknown[0]}' with weights.",
                f"Did you mean '{close[0]}'?" if close else _START_AGAIN,
            )
        known = (name for name in self.entries if name in by_name)
        return {by_name[name].name: self._choice(name, by_name[name]) for name in known}

    def _warn_of_unrolled(self, names: Sequence[str]) -> None:
        """A file from before cells stayed loops has entries for the layers of every step."""
        lost = [name for name in names if _choice_in(self.entries[name]) != Choice()]
        if lost:
            others = f" and {len(lost) - 1} more" if len(lost) > 1 else ""
            warnings.warn(
                f"{self.origin}: the choices for layer '{lost[0]}'{others} are ignored, as the "
                "model has no such layer. The steps of a cell are now one loop or recurrent "
                f"layer, whose weights are stored once. {_START_AGAIN}",
                CapscWarning,
                stacklevel=1,
            )

    def _choice(self, name: str, layer: Weighted) -> Choice:
        entry, where = self.entries[name], f"{self.origin}: layer '{name}'"
        choice = _choice_in(entry)
        if entry.get("of", layer.units) != layer.units:
            cause = f"{where} has {layer.units} {layer.unit} to prune from, not {entry['of']}."
            raise CapscError(cause, _START_AGAIN)
        if choice.bits not in (4, 8):
            raise CapscError(f"{where} cannot have {choice.bits} bits.", "Give 8 or 4.")
        if choice.bits == 4 and layer.is_depthwise:
            raise CapscError(f"{where} is depthwise, and keeps a byte for each weight.", "Give 8.")
        if not 0 <= choice.pruned < max(layer.units, 1):
            raise CapscError(
                f"{where} cannot do without {choice.pruned} of its {layer.unit}.",
                f'Give "pruned" as 0 to {layer.units - 1}.' if layer.units > 1 else "Give 0.",
            )
        return choice


def _choice_in(entry: Mapping[str, int]) -> Choice:
    return Choice(entry.get("bits", 8), entry.get("pruned", 0))


def warn_if_idle(layers: Sequence[Weighted], choices: Choices, finished: ir.Model) -> None:
    """Warn of pruning that loses accuracy and saves nothing."""
    stored = {part: each.op for each in layers_of(finished.graph) for part in parts_of(each.node)}
    for layer in layers:
        op, is_pruned = stored.get(layer.name), choices.get(layer.name, Choice()).pruned > 0
        if is_pruned and isinstance(op, QConv) and op.weights.shape[3] == layer.units:
            warnings.warn(
                f"Pruning layer '{layer.name}' saves nothing. Channels go four at a time, and only "
                "if a convolution makes them for this layer alone.",
                CapscWarning,
                stacklevel=1,
            )


def encode(layers: Sequence[Weighted], choices: Choices) -> bytes:
    """A line for each layer."""
    lines = []
    for layer in layers:
        choice = choices.get(layer.name, Choice())
        pruning = {"pruned": choice.pruned, "of": layer.units} if layer.units > 1 else {}
        entry = json.dumps({"bits": choice.bits} | pruning)
        lines.append(f"\n    {json.dumps(layer.name)}: {entry}")
    body = f'  "format_version": {FORMAT_VERSION},\n  "layers": {{{",".join(lines)}\n  }}'
    return f"{{\n{body}\n}}\n".encode()


def read_choices(source: str | os.PathLike[str] | Mapping[str, Any]) -> ChoicesFile:
    """From a file, or from what stands under its "layers"."""
    origin, layers = (
        ("choices", source) if isinstance(source, Mapping) else (str(source), _layers(Path(source)))
    )
    for name, entry in layers.items():
        known = isinstance(entry, Mapping) and entry.keys() <= {"bits", "pruned", "of"}
        if not known or any(type(value) is not int for value in entry.values()):
            raise CapscError(
                f"{origin}: the entry for layer '{name}' is {json.dumps(entry, default=str)[:80]}.",
                'Write it as {"bits": 4, "pruned": 16}, with whole numbers.',
            )
    return ChoicesFile(origin, layers)


def _layers(path: Path) -> Mapping[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise CapscError(f"{path} has '{key}' {count} times.", "Keep one of them.")
        return dict(pairs)

    try:
        with path.open("rb") as stream:
            content = json.loads(stream.read(_LARGEST_FILE), object_pairs_hook=once_each)
    except OSError as error:
        raise CapscError(f"{path} cannot be read: {error.strerror}.", "Check the path.") from None
    except json.JSONDecodeError as error:
        cause = f"{path}, line {error.lineno}, column {error.colno}: {error.msg}."
        raise CapscError(cause, "It must be JSON, with no comments or trailing commas.") from None
    except (ValueError, RecursionError):
        raise CapscError(f"{path} is not JSON in UTF-8 or UTF-16.", _START_AGAIN) from None
    has_parts = isinstance(content, dict) and "format_version" in content
    if not has_parts or not isinstance(content.get("layers"), dict):
        raise CapscError(f'{path} lacks "format_version" or its table of "layers".', _START_AGAIN)
    if content["format_version"] != FORMAT_VERSION:
        raise CapscError(
            f"{path} has format version {content['format_version']!r}, "
            f"and this capsc reads version {FORMAT_VERSION}.",
            _START_AGAIN,
        )
    return dict(content["layers"])
