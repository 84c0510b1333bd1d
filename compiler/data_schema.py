"""The schema of a model's data: from the user's flags, kept in the model, and read back."""

import json
from dataclasses import replace
from typing import Any

import onnx_ir as ir

from capsc.frontends.data import Schema
from capsc.frontends.data.classes import parse_classes
from capsc.frontends.data.resize import resizer
from capsc.frontends.onnx.labels import CLASSES_KEY
from capsc.ir.errors import CapscError
from capsc.ir.outputs import Output, describe_outputs

_SCHEMA_KEY = "ai.capsc.schema"


def take_flags(options: dict[str, Any]) -> Schema:
    """Remove `classes`, `hop` and `resize` from the options, and check them."""
    classes, hop, resize = (options.pop(name, None) for name in ("classes", "hop", "resize"))
    if resize is not None:
        resizer(resize)
    return Schema(
        classes=None if classes is None else parse_classes(classes), hop=hop, resize=resize
    )


def merged(known: Schema, flags: Schema, outputs: list[Output]) -> Schema:
    """The flags win. The number of classes is that of the first output that surely has some."""
    counts = (output.class_count for output in outputs if output.has_classes)
    count = next(counts, None)
    if known.classes and count not in (None, len(known.classes)):
        known = replace(known, classes=None)  # --output ended the model elsewhere
    given = {key: value for key, value in vars(flags).items() if value is not None}
    return replace(known, **given, class_count=count)


def for_model(model: ir.Model, flags: Schema) -> Schema:
    return merged(stored_in(model), flags, describe_outputs(model))


def stored_in(model: ir.Model) -> Schema:
    """What `store` left, or else the class names that the source came with."""
    properties = model.metadata_props
    try:
        fields = {"classes": json.loads(properties.get(CLASSES_KEY, "null"))}
        schema = Schema.from_manifest(fields | json.loads(properties.get(_SCHEMA_KEY, "{}")))
        if all(isinstance(name, str) for name in (schema.columns or ()) + (schema.classes or ())):
            return schema
    except (ValueError, TypeError):
        pass
    raise CapscError(
        "The names of columns or classes in the model's metadata are damaged.",
        "Convert the model again from its source.",
    )


def store(model: ir.Model, schema: Schema) -> None:
    if known := {key: value for key, value in schema.to_manifest().items() if value is not None}:
        model.metadata_props[_SCHEMA_KEY] = json.dumps(known)
