"""How a model's recurrent layers are called while it is traced.

A `stateful` layer reads an extra input of the graph, and writes an extra output, in place of its
variables. A layer of Keras's own becomes a marker.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import tensorflow as tf

from capsc.frontends.tensorflow.recurrent import Markers, cell_of
from capsc.ir.errors import CapscError
from capsc.ir.graph_builder import Names


class RecurrentCalls:
    def __init__(self, model: Any, keras: Any) -> None:
        found = [it for it in model._flatten_layers() if isinstance(it, keras.layers.RNN)]
        self._layers = [(layer, cell_of(layer)) for layer in found if layer.built]
        self._is_keras_2 = not hasattr(keras, "ops")
        self.markers = Markers()
        self._variables: dict[str, Any] = {}
        """By the name of the input that stands for each."""
        self._names: dict[int, list[str]] = {}
        """The names of each stateful layer's variables, by its id."""
        self._latest: dict[str, Any] = {}
        names = Names()
        for layer in (layer for layer, _ in self._layers if layer.stateful):
            variables = tf.nest.flatten(layer.states)
            self._names[id(layer)] = [names.fresh(f"{layer.name}.state") for _ in variables]
            self._variables.update(zip(self._names[id(layer)], variables, strict=True))

    def state_specs(self, batch: int) -> list[Any]:
        return [tf.TensorSpec([batch, *it.shape[1:]], name=k) for k, it in self._variables.items()]

    @contextmanager
    def installed(self, state: Sequence[Any]) -> Iterator[dict[str, Any]]:
        """Takes a tensor for each of `state_specs`, and gives the latest value of each, by name."""
        self._latest = dict(zip(self._variables, state, strict=True))
        with ExitStack() as stack:
            for layer, cell in self._layers:
                stack.enter_context(replaced_call(layer, partial(self._call, layer, cell)))
                # Keras 2 holds a stateful layer to the batch that it was built for.
                stack.enter_context(_setting(layer, input_spec=None))
            yield self._latest

    def _call(self, layer: Any, cell: Any, call: Any, /, *args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(call).bind(*args, **kwargs).arguments
        first, names = next(iter(given)), self._names.get(id(layer), [])
        x, initial = given[first], given.get("initial_state")
        if self._is_keras_2 and isinstance(x, list | tuple) and (cell or names):
            x, *rest = x  # the initial state comes with the input
            initial = rest or initial
        if names and initial is not None:
            raise CapscError(
                f"The layer '{layer.name}' is stateful, and is also given an initial state.",
                "Use one or the other.",
            )
        if names:
            initial = tf.nest.pack_sequence_as(layer.states, [self._latest[it] for it in names])
        if cell and all(mask is None for mask in tf.nest.flatten(given.get("mask"))[:1]):
            starts = [] if initial is None else tf.nest.flatten(initial)
            y, *lasts = self.markers.call(layer, cell, x, starts)
        elif names:
            with _setting(layer, stateful=False, return_state=True):
                y, *lasts = call(**(given | {first: x, "initial_state": initial}))
        else:
            return call(*args, **kwargs)
        self._latest.update(zip(names, tf.nest.flatten(lasts), strict=False))
        if not layer.return_state:
            return y
        return [y, *lasts] if self._is_keras_2 else (y, *lasts)


@contextmanager
def replaced_call(layer: Any, replacement: Callable[..., Any]) -> Iterator[None]:
    """Keras calls `replacement` in place of the layer's `call`, which is its first argument."""
    call, before = layer.call, vars(layer).get("call")

    @tf.autograph.experimental.do_not_convert  # type: ignore[untyped-decorator]
    def replaced(*args: Any, **kwargs: Any) -> Any:
        return replacement(call, *args, **kwargs)

    replaced.__signature__ = inspect.signature(call)
    vars(layer)["call"] = replaced
    try:
        yield
    finally:
        del vars(layer)["call"]
        if before is not None:
            vars(layer)["call"] = before


@contextmanager
def _setting(layer: Any, **values: Any) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in values.items():
            stack.callback(setattr, layer, name, getattr(layer, name))
            setattr(layer, name, value)
        yield
