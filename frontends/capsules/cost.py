"""Whether fusing a routing layer saves more than it costs.

A fused layer holds no predictions, but it makes them again in each pass, from a dense matrix for
each pair of capsules. Where the source makes them by a convolution, or shares weights among some
capsules, those matrices are mostly zeros or copies.
"""

from capsc.frontends.capsules.measure import NotFused, Predictions
from capsc.ir.graph import Array
from capsc.ir.repeats import find_repeats

_UNFUSED_CODE_BYTES = 8192
"""About the code and tables of the loop nest that three unfused passes become, on a Cortex-M4."""
_FUSED_PASS_MACS, _UNFUSED_PASS_MACS = 4, 16
"""What a pass spends on the logit and the sum for one value of a prediction, as the time of so
many MACs. The first is from backends/arm/dsp/routing.py. The second is two loops of a nest, each
with two loads, a multiply, a shift and an add."""
_MOST_COPIED_WEIGHTS = 1 << 18
"""Most kernels store each copy once, but PULP's stream them all from an L2 of 512 KiB or so."""
_DENSE_SHARE = 0.75
"""A source that computes this share of a matrix's products is taken to be dense."""


def check_worthwhile(
    predictions: Predictions, weights: Array, source_weights: int, passes: int
) -> None:
    """Raises NotFused if an op with these `weights` would be larger or slower than its source.

    Weights may grow by the bytes that fusing saves. A dense source is never too slow to fuse:
    its predictions are usually the largest tensor of the model, and RAM is scarcer than time.
    """
    saved_bytes = 2 * predictions.bias.size + _UNFUSED_CODE_BYTES
    repeats = find_repeats(weights) if weights.size <= _MOST_COPIED_WEIGHTS else None
    stored = weights if repeats is None else repeats.distinct
    if stored.size - source_weights > saved_bytes:
        raise NotFused(f"its {source_weights:,} weights would become {weights.size:,}")
    fused = passes * (weights.shape[-1] + _FUSED_PASS_MACS)
    unfused = predictions.products + passes * _UNFUSED_PASS_MACS
    if predictions.products < _DENSE_SHARE * predictions.index.shape[1] and fused > unfused:
        raise NotFused(f"fusing would make it about {fused / unfused:.1f} times as slow")
