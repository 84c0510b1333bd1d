"""Reading data as the passes do."""

import numpy as np

from capsc.frontends.data import Schema, open_samples


def pictures(*shape):
    return np.random.default_rng(0).integers(0, 256, shape, dtype=np.uint8)


def read(source, shape, preprocess=None, limit=None, **schema):
    """All samples for one input of `shape`, without its batch axis, and their labels as a list."""
    samples = open_samples(
        source, {"image": (1, *shape)}, preprocess, limit, schema=Schema(**schema)
    )
    batches = list(samples.batches(2))
    x = np.concatenate([batch.inputs["image"] for batch in batches])
    assert x.dtype == np.float32
    assert x.shape == (len(samples), 1, *shape)
    if batches[0].labels is None:
        return x[:, 0], None
    return x[:, 0], np.concatenate([batch.labels for batch in batches]).tolist()
