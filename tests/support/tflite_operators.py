"""A TFLite model for each operator, float and quantized. A model is a tuple of subgraphs."""

from dataclasses import replace

import numpy as np

from support.tflite_files import (
    Graph,
    Tensor,
    bias_for,
    constant,
    int8_weights,
    op,
    single,
    weights,
)
from support.tflite_models import (
    RELU,
    RELU6,
    RELU_N1_TO_1,
    VALID,
    conv,
    dense,
    dilated,
    f32,
    i8,
    loop,
    lstm,
    quantized_conv,
    residual,
    running_sum,
    svdf,
    window,
)


def _int8_dilated(axis):
    x, filters = i8(1, 7, 3), int8_weights(4, *np.insert([3], axis - 1, 1), 3, axis=0)
    return dilated(x, i8(1, 7, 4, scale=0.05), filters, bias_for(x, filters, 4), axis)


def _moves(x):
    """`x` is [1, 4, 6, 4]."""
    like, padding = x.like, [[0, 0], [1, 2], [2, 0], [0, 0]]
    fill = constant([3], x.type, scale=x.scale, zero_point=x.zero_point)
    ranges = [[0, -1, 1, 0], [1, 0, 6, 0], [1, -2, 2, 1]]
    resizes = {
        f"{kind} {flag}": single(kind, [x, [7, 4]], like(1, 7, 4, 4), table, **{flag: on})
        for kind, table in [
            ("RESIZE_BILINEAR", "ResizeBilinear"),
            ("RESIZE_NEAREST_NEIGHBOR", "ResizeNearestNeighbor"),
        ]
        for flag, on in [("align_corners", True), ("half_pixel_centers", True)]
    }
    pools = {
        kind: single(
            kind, [x], like(1, 2, 3, 4), "Pool2D", **window(2, 2, filter_height=3, filter_width=3)
        )
        for kind in ("AVERAGE_POOL_2D", "MAX_POOL_2D")
    }
    mirrors = {
        f"mirror {mode}": single(
            "MIRROR_PAD", [x, padding], like(1, 7, 8, 4), "MirrorPad", mode=mode
        )
        for mode in (0, 1)
    }
    return (
        resizes
        | pools
        | mirrors
        | {
            "enlarge": single(
                "RESIZE_NEAREST_NEIGHBOR",
                [x, [8, 18]],
                like(1, 8, 18, 4),
                "ResizeNearestNeighbor",
                half_pixel_centers=True,
            ),
            "bilinear": single("RESIZE_BILINEAR", [x, [8, 9]], like(1, 8, 9, 4), "ResizeBilinear"),
            "reshape": single("RESHAPE", [x], like(1, 96), "Reshape", new_shape=np.int32([1, -1])),
            "squeeze": single(
                "SQUEEZE", [like(1, 1, 5, 1)], like(1, 5, 1), "Squeeze", squeeze_dims=np.int32([1])
            ),
            "transpose": single("TRANSPOSE", [x, [0, 3, 1, 2]], like(1, 4, 4, 6)),
            "slice": single("SLICE", [x, [0, 1, 2, 0], [1, -1, 3, 4]], like(1, 3, 3, 4)),
            "strided": single(
                "STRIDED_SLICE",
                [x, *ranges],
                like(1, 2, 3),
                "StridedSlice",
                end_mask=2,
                shrink_axis_mask=8,
            ),
            "ellipsis": single(
                "STRIDED_SLICE",
                [x, [0, 0, 1], [0, 0, 3], [1, 1, 1]],
                like(1, 4, 6, 1, 2),
                "StridedSlice",
                ellipsis_mask=1,
                new_axis_mask=2,
            ),
            "reverse": single("REVERSE_V2", [x, [2]], like(*x.shape)),
            "split": single(
                "SPLIT", [2, x], [like(1, 4, 3, 4), like(1, 4, 3, 4)], "Split", num_splits=2
            ),
            "split_v": single(
                "SPLIT_V",
                [x, [1, -1], -1],
                [like(1, 4, 6, 1), like(1, 4, 6, 3)],
                "SplitV",
                num_splits=2,
            ),
            "unpack": single(
                "UNPACK", [like(1, 2, 5)], [like(1, 5), like(1, 5)], "Unpack", num=2, axis=1
            ),
            "pack": single(
                "PACK", [like(1, 5), like(1, 5)], like(1, 5, 2), "Pack", values_count=2, axis=2
            ),
            "concat": single(
                "CONCATENATION", [x, like(1, 4, 6, 1)], like(1, 4, 6, 5), "Concatenation", axis=-1
            ),
            "pad": single("PAD", [x, padding], like(1, 7, 8, 4)),
            "pad_v2": single("PADV2", [x, padding, fill], like(1, 7, 8, 4)),
            "to depth": single(
                "SPACE_TO_DEPTH", [x], like(1, 2, 3, 16), "SpaceToDepth", block_size=2
            ),
            "to space": single(
                "DEPTH_TO_SPACE", [x], like(1, 8, 12, 1), "DepthToSpace", block_size=2
            ),
            "to batch": single(
                "SPACE_TO_BATCH_ND", [x, [2, 3], [[1, 1], [0, 0]]], like(6, 3, 2, 4)
            ),
            "from batch": single(
                "BATCH_TO_SPACE_ND", [like(6, 3, 2, 4), [2, 3], [[1, 1], [0, 0]]], like(*x.shape)
            ),
            "gather": single("GATHER", [x, [5, 0, 0]], like(1, 4, 3, 4), "Gather", axis=2),
            "gather_nd": single("GATHER_ND", [x, [[[0, 3], [0, 1]]]], like(1, 2, 6, 4)),
            "broadcast": single("BROADCAST_TO", [like(1, 1, 4), [1, 3, 4]], like(1, 3, 4)),
            "tile": single("TILE", [like(1, 2, 3), [1, 2, 2]], like(1, 4, 6)),
            "update": single(
                "DYNAMIC_UPDATE_SLICE", [like(1, 5, 3), like(1, 2, 3), [0, 4, 0]], like(1, 5, 3)
            ),
            "maximum": single("MAXIMUM", [x, like(1, 1, 6, 4)], like(*x.shape)),
            "minimum": single("MINIMUM", [x, like(1, 1, 6, 4)], like(*x.shape)),
            "reduce_max": single("REDUCE_MAX", [x, [1]], like(1, 6, 4), "Reducer"),
            "reduce_min": single(
                "REDUCE_MIN", [x, [1, -1]], like(1, 1, 6, 1), "Reducer", keep_dims=True
            ),
            "arg_max": single(
                "ARG_MAX", [like(1, 9), 1], Tensor((1,), "int32"), "ArgMax", output_type=2
            ),
            "arg_min": single(
                "ARG_MIN", [like(1, 9), -1], Tensor((1,), "int64"), "ArgMin", output_type=4
            ),
        }
    )


def _arithmetic(x, other, y):
    """For tensors of shape [1, 4, 6, 4]."""
    same, fraction = y.like(*x.shape), replace(y, scale=y.scale and 1 / 256, zero_point=-128)
    signed = replace(y, scale=y.scale and 1 / 128, zero_point=0)
    slopes = int8_weights(1, 1, 4) if x.scale else weights(1, 1, 4)
    return {
        **{kind: single(kind, [x], same) for kind in ("ABS", "HARD_SWISH", "RELU", "RELU6")},
        "RELU_N1_TO_1": single("RELU_N1_TO_1", [x], same),
        "add": single("ADD", [x, other], same, "Add", fused_activation_function=RELU),
        "sub": single("SUB", [x, other.like(1, 4)], same, "Sub"),
        "mul": single("MUL", [x, other], same, "Mul", fused_activation_function=RELU_N1_TO_1),
        "squared difference": single("SQUARED_DIFFERENCE", [x, other], same),
        "prelu": single("PRELU", [x, slopes], same),
        "leaky": single("LEAKY_RELU", [x], same, "LeakyRelu", alpha=0.3),
        "gelu": single("GELU", [x], same, "Gelu"),
        "tanh gelu": single("GELU", [x], same, "Gelu", approximate=True),
        "logistic": single("LOGISTIC", [x], fraction),
        "tanh": single("TANH", [x], signed),
        "softmax": single("SOFTMAX", [x], fraction, "Softmax", beta=0.7),
        "l2 norm": single("L2_NORMALIZATION", [x], signed, "L2Norm"),
        "mean": single("MEAN", [x, [1, 2]], x.like(1, 4), "Reducer"),
        "sum": single("SUM", [x, 3], y.like(1, 4, 6, 1), "Reducer", keep_dims=True),
        "matmul": single("BATCH_MATMUL", [x, other], y.like(1, 4, 6, 6), "BatchMatMul", adj_y=True),
    }


def _chain(*kinds):
    tensors = [f32(1, 12) for _ in range(len(kinds) + 1)]
    ops = [op(kind, [x], y) for kind, x, y in zip(kinds, tensors, tensors[1:], strict=False)]
    return Graph(tensors[:1], tensors[-1:], ops)


def _compared(kind):
    x, y, mask = f32(1, 12), f32(1, 12), Tensor((1, 12), "bool")
    ops = [op(kind, [x, constant(0.25)], mask), op("SELECT_V2", [mask, x, constant(-1)], y)]
    return Graph([x], [y], ops)


def _half_weights():
    half, matrix = constant(weights(3, 8).data, "float16"), f32(3, 8)
    graph = dense(f32(1, 8), matrix, None, f32(1, 3))
    return Graph(graph.inputs[:1], graph.outputs, [op("DEQUANTIZE", [half], matrix), *graph.ops])


def _from_shapes():
    """Flatten, as Keras spells it for a free batch."""
    x, y = f32(1, 3, 4), f32(1, 12)
    shape, batch, target = (Tensor(size, "int32") for size in [(3,), (), (2,)])
    ops = [
        op("SHAPE", [x], shape, "Shape", out_type=2),
        op("STRIDED_SLICE", [shape, [0], [1], [1]], batch, "StridedSlice", shrink_axis_mask=1),
        op("PACK", [batch, 12], target, "Pack", values_count=2),
        op("RESHAPE", [x, target], y),
    ]
    return Graph([x], [y], ops)


def _transpose_conv(x, filters, bias, y, **options):
    operands = [y.shape, filters, x, bias]
    return single("TRANSPOSE_CONV", operands, y, "TransposeConv", **window(**options))


def _depthwise(x, filters, bias, y):
    options = window(2, 1, depth_multiplier=2, activation=RELU6)
    return single("DEPTHWISE_CONV_2D", [x, filters, bias], y, "DepthwiseConv2D", **options)


def _float_models():
    x, image = f32(1, 4, 6, 4), f32(1, 7, 6, 3)
    return (
        _moves(x)
        | _arithmetic(x, f32(*x.shape), f32(*x.shape))
        | {
            **{
                kind: _chain(kind)
                for kind in (
                    "CEIL",
                    "COS",
                    "ELU",
                    "EXP",
                    "FLOOR",
                    "LOG_SOFTMAX",
                    "NEG",
                    "ROUND",
                    "SIGN",
                    "SIN",
                    "SQUARE",
                    "RELU_0_TO_1",
                )
            },
            **{kind: _chain("EXP", kind) for kind in ("LOG", "RSQRT", "SQRT")},
            **{
                kind: _compared(kind)
                for kind in ("GREATER", "GREATER_EQUAL", "LESS", "LESS_EQUAL", "EQUAL", "NOT_EQUAL")
            },
            **{
                kind: single(kind, [f32(1, 9), constant(-0.7)], f32(1, 9))
                for kind in ("FLOOR_DIV", "FLOOR_MOD")
            },
            "div": single("DIV", [f32(1, 9), constant(-0.7)], f32(1, 9), "Div"),
            "add_n": single("ADD_N", [f32(1, 9), f32(1, 9), f32(1, 9)], f32(1, 9)),
            "cumsum": single("CUMSUM", [x, 2], f32(*x.shape), "Cumsum"),
            "cumsum back": single(
                "CUMSUM", [x, 1], f32(*x.shape), "Cumsum", exclusive=True, reverse=True
            ),
            "conv": conv(image, weights(4, 3, 2, 3), weights(4), f32(1, 4, 3, 4), h=2, w=2),
            "grouped": conv(
                x, weights(6, 2, 2, 2), weights(6), f32(1, 4, 6, 6), dilation_h_factor=3
            ),
            "depthwise": _depthwise(image, weights(1, 3, 3, 6), weights(6), f32(1, 4, 6, 6)),
            "transposed": _transpose_conv(
                x, weights(2, 3, 4, 4), weights(2), f32(1, 8, 12, 2), h=2, w=2
            ),
            "transposed valid": _transpose_conv(
                x, weights(2, 3, 1, 4), weights(2), f32(1, 9, 12, 2), h=2, w=2, padding=VALID
            ),
            "dilated": dilated(image, f32(1, 7, 6, 4), weights(4, 3, 3, 3), weights(4)),
            "l2 pool": single(
                "L2_POOL_2D",
                [x],
                f32(1, 2, 3, 4),
                "Pool2D",
                **window(2, 2, filter_height=2, filter_width=3),
            ),
            "lrn": single(
                "LOCAL_RESPONSE_NORMALIZATION",
                [x],
                f32(*x.shape),
                "LocalResponseNormalization",
                radius=1,
                bias=2.0,
                alpha=0.5,
                beta=0.75,
            ),
            "dense": dense(
                f32(1, 2, 4),
                weights(3, 8),
                weights(3),
                f32(1, 3),
                fused_activation_function=RELU_N1_TO_1,
            ),
            "dense rows": dense(x, weights(3, 4), None, f32(1, 4, 6, 3), keep_num_dims=True),
            "float16": _half_weights(),
            "from shapes": _from_shapes(),
        }
    )


def _quantized_models():
    x, y = i8(1, 4, 6, 4), i8(1, 4, 6, 4, scale=0.05, zero_point=7)
    filters, upward = int8_weights(1, 3, 3, 8, axis=3), int8_weights(2, 3, 4, 4, axis=0)
    unsigned = constant(upward.data.view("u1"), "uint8", scale=0.004, zero_point=120)
    matrix = int8_weights(3, 96, axis=0)
    return (
        _moves(x)
        | _arithmetic(x, i8(*x.shape, scale=0.02, zero_point=20), y)
        | {
            "conv": quantized_conv(x, y, activation=RELU_N1_TO_1),
            "uint8": quantized_conv(
                Tensor(x.shape, "uint8", 0.03, 120),
                Tensor((1, 4, 6, 2), "uint8", 0.1, 130),
                unsigned,
            ),
            "depthwise": _depthwise(x, filters, bias_for(x, filters, 8), y.like(1, 2, 6, 8)),
            "transposed": _transpose_conv(
                x, upward, bias_for(x, upward, 2), y.like(1, 8, 12, 2), h=2, w=2
            ),
            "dense": dense(x, matrix, bias_for(x, matrix, 3), i8(1, 3, scale=0.15)),
            "dilated rows": _int8_dilated(1),
            "dilated columns": _int8_dilated(2),
            "requantize": single("QUANTIZE", [x], y),
            "log softmax": single("LOG_SOFTMAX", [x], i8(*x.shape, scale=1 / 16, zero_point=127)),
            "residual": residual(),
        }
    )


FLOAT = {name: (graph,) for name, graph in _float_models().items()} | {"while": loop(3)}
QUANTIZED = {name: (graph,) for name, graph in _quantized_models().items()}
STATEFUL = {
    "lstm": (lstm(),),
    "lstm by time": (lstm(time_major=True),),
    "svdf": (svdf(),),
    "variable": running_sum([0, 0, 0]),
    "variable with a start": running_sum([1, -2, 3]),
}
