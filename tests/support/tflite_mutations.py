"""Read .tflite files with one seeded fault each, in their bytes or in their graphs.

    python -m support.tflite_mutations FIRST COUNT

Each must end in a model or in a CapscError, within the caps and with the output of `mutations`.
"""

import copy
import random
import sys

import numpy as np

import capsc
from capsc.frontends import load_model
from support import mutations
from support.tflite_files import serialized
from support.tflite_models import conv_16x8
from support.tflite_operators import FLOAT, QUANTIZED, STATEFUL

MODELS = [*FLOAT.values(), *QUANTIZED.values(), *STATEFUL.values(), (conv_16x8(),)]
MODELS += [*STATEFUL.values(), FLOAT["while"], FLOAT["dilated"], QUANTIZED["dilated rows"]] * 3
KINDS = sorted({op.kind for model in MODELS for op in model[0].ops})
INTEGERS = [0, 1, -1, 2, 3, 7, -5, 100, 65536, 2**31 - 1, -(2**31)]
SCALES = [None, 0.0, -1.0, 1e-40, 1e38, np.nan, np.inf, [0.1, 0.2]]
TYPES = ["float32", "float16", "int8", "uint8", "int16", "int32", "int64", "bool", "string", "int4"]
COMPILED_ONE_IN = 8


def mutate_word(rng, data):
    at = 4 * rng.randrange(len(data) // 4)
    return data[:at] + np.int32(rng.choice(INTEGERS)).tobytes() + data[at + 4 :]


def mutate_graph(rng, model):
    graph = rng.choice(model)
    op = rng.choice(graph.ops)
    tensors = [x for each in graph.ops for x in (*each.inputs, *each.outputs) if x]
    tensor, settings = rng.choice(tensors), [x for x in tensors if x.data is not None]
    match rng.randrange(9):
        case 0:
            op.kind = rng.choice(KINDS)
        case 1 if op.inputs:
            op.inputs[rng.randrange(len(op.inputs))] = rng.choice([None, *tensors])
        case 2:
            operands = rng.choice([op.inputs, op.outputs, graph.inputs, graph.outputs])
            operands[-1:] = rng.choice([[], [tensor], [*operands[-1:], tensor]])
        case 3:
            at = rng.randrange(len(tensor.shape) + 1)
            sizes = [rng.choice(INTEGERS)] * rng.randrange(3)
            tensor.shape = (*tensor.shape[:at], *sizes, *tensor.shape[at + 1 :])
        case 4:
            tensor.type = rng.choice(TYPES)
        case 5:
            tensor.scale, tensor.zero_point = rng.choice(SCALES), rng.choice(INTEGERS)
        case 6 | 7 if numbers := [key for key, it in op.options.items() if type(it) is int]:
            key = rng.choice(numbers)
            is_enumeration = key.endswith(("function", "mode", "padding", "type"))
            op.options[key] = rng.randrange(8) if is_enumeration else rng.choice(INTEGERS)
        case _ if settings:
            data = rng.choice(settings).data
            with np.errstate(over="ignore"):
                data.flat[rng.randrange(data.size)] = np.int32(rng.choice(INTEGERS)).astype(
                    data.dtype
                )
    return model


def attempt(seed, folder):
    rng = random.Random(seed)
    model = rng.choice(MODELS)
    if mutate := rng.choice([mutations.mutate_bytes, mutate_word, None, None]):
        content = mutate(rng, serialized(*model))
    else:
        content = serialized(*mutate_graph(rng, copy.deepcopy(model)))
    (path := folder / "model.tflite").write_bytes(content)
    if seed % COMPILED_ONE_IN:
        load_model(path)
    else:
        capsc.compile(path, "cortex-m4")


if __name__ == "__main__":
    mutations.attempt = attempt
    mutations.main(*map(int, sys.argv[1:]))
