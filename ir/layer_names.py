"""Where a model records what its source calls its layers, and what a node was called before."""

import json
from collections.abc import Mapping

LAYERS_KEY = "ai.capsc.layers"
"""In a model's metadata: a JSON object from a node's name, or its scope, to the source's layer."""
NODE_NAME_KEY = "ai.capsc.node_name"
"""In a renamed node's metadata: its name in the graph that was imported."""


def stated_layers(metadata: Mapping[str, str]) -> dict[str, str]:
    """Empty if the entry is missing or damaged: it only serves to make names readable."""
    try:
        return {key: str(name) for key, name in json.loads(metadata.get(LAYERS_KEY, "{}")).items()}
    except (AttributeError, RecursionError, ValueError):
        return {}
