"""The C descriptors of the layers that touch the state."""

from capsc.backends.emit.c_source import Field
from capsc.backends.emit.context import EmitContext, requantization
from capsc.ir.graph import Array
from capsc.ir.ops import QStateFilter


def ring_field(ctx: EmitContext) -> dict[str, Field]:
    """The `capsc_ring` that holds the layer's first input."""
    buffer = ctx.plan.state.buffers[ctx.layer.inputs[0]]
    return {"offset": buffer.offset, "size": buffer.size, "rotation": buffer.rotation}


def call_filter(ctx: EmitContext, op: QStateFilter, multiply: str, weights: Array) -> str:
    """`multiply` names a `capsc_state_filter_fn`, which reads those `weights`."""
    value_bytes = ctx.plan.state.buffers[ctx.layer.inputs[0]].value_bytes
    taps, channels = op.weights.shape
    fields: dict[str, Field] = {
        "ring": ring_field(ctx),
        "start": op.start * value_bytes,
        "stride": op.stride * value_bytes,
        "output": ctx.offset(ctx.layer.output),
        "multiply": multiply,
        "weights": ctx.array("weights", weights),
        "taps": taps,
        "channels": channels,
        "input_bytes": value_bytes,
        "requantization": requantization(op),
    }
    return f"capsc_state_filter_run(&{ctx.define('state_filter', fields)}, arena, state);"
