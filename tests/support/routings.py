"""Float models of the routings and norms that become loop nests, written as NumPy would be."""

import numpy as np
import onnx
from onnx import helper, numpy_helper


class Tensor:
    """A value of a `Net`, with arithmetic. Any other ONNX op is a method of its name."""

    __array_ufunc__ = None

    def __init__(self, net, name):
        self.net, self.name = net, name

    def __getattr__(self, op_type):
        return lambda *inputs, **attributes: self.net.apply(op_type, self, *inputs, **attributes)

    def __add__(self, other):
        return self.Add(other)

    def __sub__(self, other):
        return self.Sub(other)

    def __rsub__(self, other):
        return self.net.apply("Sub", other, self)

    def __mul__(self, other):
        return self.Mul(other)

    def __truediv__(self, other):
        return self.Div(other)

    def __matmul__(self, other):
        return self.MatMul(other)

    __radd__, __rmul__ = __add__, __mul__

    def sum(self, *axes):
        return self.ReduceSum(list(axes))

    def mean(self, *axes):
        return self.ReduceMean(list(axes))

    def reshape(self, *shape):
        return self.Reshape(list(shape))


class Net:
    """Lists become int64 constants, and numbers and arrays float ones."""

    def __init__(self):
        self.inputs, self.nodes, self.constants = [], [], []
        self.rng = np.random.default_rng(0)

    def input(self, *shape):
        name = f"x{len(self.inputs)}"
        self.inputs.append(helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape))
        return Tensor(self, name)

    def weights(self, *shape):
        return self.rng.normal(size=shape)

    def apply(self, op_type, *inputs, **attributes):
        names, name = [self._name(each) for each in inputs], f"t{len(self.nodes)}"
        self.nodes.append(helper.make_node(op_type, names, [name], name, **attributes))
        return Tensor(self, name)

    def model(self, *outputs):
        ends = [
            helper.make_tensor_value_info(y.name, onnx.TensorProto.FLOAT, None) for y in outputs
        ]
        graph = helper.make_graph(self.nodes, "net", self.inputs, ends, self.constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)
        return onnx.shape_inference.infer_shapes(model)

    def _name(self, operand):
        if isinstance(operand, Tensor):
            return operand.name
        array = np.array(operand, np.int64 if isinstance(operand, list) else np.float32)
        self.constants.append(numpy_helper.from_array(array, f"c{len(self.constants)}"))
        return self.constants[-1].name


def votes(net, positions=3, inputs=12, outputs=5, weights=None, poses=None):
    """[1, position, input, output, 16], from 4 × 4 poses."""
    poses = poses or net.input(1, positions, inputs, 1, 4, 4)
    weights = net.weights(inputs, outputs, 4, 4) if weights is None else weights
    return (poses @ weights).reshape(1, positions, inputs, outputs, 16)


def em(net, **sizes):
    """Hinton, Sabour and Frosst, 2018. It gives both the activations and the poses."""
    v = votes(net, **sizes)
    present = (net.input(1, sizes.get("positions", 3), sizes.get("inputs", 12), 1, 1) * 6).Sigmoid()
    r = present * np.full((sizes.get("outputs", 5), 1), 0.2)
    for number in range(2):
        total = r.sum(2)
        share = r / (total + 1e-9)
        mean = (share * v).sum(2)
        squares = (v - mean).Pow(2)
        variance = (share * squares).sum(2) + 1e-4
        log_sigma = variance.Log() * 0.5
        active = ((0.3 - total * (log_sigma + 0.1).sum(4)) * 0.05).Sigmoid()
        if not number:
            density = (squares / (variance * 2) + log_sigma).sum(4).Neg()
            r = (density + (active + 1e-9).Log()).Softmax(axis=3) * present
    return active, mean


def variational_bayes(net):
    """Ribeiro, Leontidis and Kollias, 2020, with the digamma function by its series."""
    v, r = votes(net), net.input(1, 3, 12, 1, 1).Sigmoid() * np.full((5, 1), 0.2)
    for number in range(2):
        count = r.sum(2) + 1e-8
        mean = (r * v).sum(2) / count
        centre = count * mean / (count + 1)
        scatter = (r * (v - mean).Pow(2)).sum(2) + count / (count + 1) * mean * mean + 1
        digamma = (count + 1).Log() - (count + 1).Reciprocal() * 0.5
        log_precision = digamma - scatter.Log().sum(4) * 0.5
        if not number:
            distance = ((count + 17) * (v - centre).Pow(2) / scatter).sum(4)
            logits = log_precision - distance * 0.5
            powers = (logits - logits.ReduceMax([3])).Exp()
            r = powers / powers.sum(3)
    return centre, log_precision


def inverted_attention(net, **sizes):
    """Tsai et al., 2020."""
    v, gamma, beta = votes(net, **sizes), net.weights(16), net.weights(16)
    poses = v.mean(2).LayerNormalization(gamma, beta)
    couplings = ((v * poses).sum(4) / 4).Softmax(axis=3)
    return [(couplings * v).sum(2).LayerNormalization(gamma, beta)]


def self_routing(net):
    """Hahn, Pyeon and Kim, 2019, on windows of a row, where some couplings are tiny everywhere."""
    row, present = net.input(1, 7, 4, 8), (net.input(1, 7, 4, 1) * 8 - 6).Sigmoid()
    picks = [[0, 1, 2], [2, 3, 4], [4, 5, 6]]
    u = row.Gather(picks, axis=1).reshape(1, 3, 12, 1, 8)
    parts = [present.Slice([n], [n + 5], [1], [2]) for n in range(3)]
    a = net.apply("Concat", *parts, axis=2).reshape(1, 3, 12, 1)
    logits = (u @ net.weights(12, 8, 6)).reshape(1, 3, 12, 6) - np.arange(6) * 5.0
    r = (logits.Softmax(axis=3) * a).reshape(1, 3, 12, 6, 1)
    v = (u @ net.weights(12, 8, 48)).reshape(1, 3, 12, 6, 8)
    return (r * v).sum(2) / r.sum(2), (r.sum(2) / a.sum(2).reshape(1, 3, 1, 1, 1)).Log()


def fine_grained_mapping(net):
    """The aggregation of FSA-Net (Yang et al., 2019)."""
    s = net.input(1, 7, 5).Sigmoid() @ net.input(1, 5, 96).Sigmoid()
    return [(s @ net.input(1, 96, 10)) / (s.sum(2) + 1e-8)]


def uneven_channels(net):
    """Their sizes differ 30-fold."""
    gains = np.geomspace(1, 1 / 30, 8).reshape(8, 1, 1, 1)
    return net.input(1, 2, 9, 9).Conv(net.weights(8, 2, 2, 2) * gains, gains.ravel())


def moments(net):
    """As tf2onnx writes tf.nn.moments and tf.nn.batch_normalization."""
    x = uneven_channels(net)
    mean = x.GlobalAveragePool()
    centred = x - mean
    gain = ((centred * centred).GlobalAveragePool() + 1e-6).Sqrt().Reciprocal()
    return [x * gain + (0.0 - mean * gain)]


def mean_of_squares(net):
    x = uneven_channels(net)
    mean = x.mean(2, 3)
    return [(x - mean) * ((x * x).mean(2, 3) - mean * mean + 1e-6).Pow(-0.5)]


def op_norm(op_type, *shape, **attributes):
    def build(net):
        scale, bias = 1 + net.weights(*shape) / 4, net.weights(*shape) / 4
        return [net.apply(op_type, uneven_channels(net), scale, bias, **attributes)]

    return build


def tiny_exponentials(net):
    powers = (net.input(1, 6, 40) * 3 - np.arange(6)[:, None] * 12.0).Exp()
    return [powers.sum(2).Log() + np.arange(6)[:, None] * 12.0]


def normalised_rows(net):
    x = net.input(1, 20, 8) * np.geomspace(1, 1e-3, 20)[:, None]
    return [(x / x.Abs().sum(2).Clip(1e-12) * net.input(1, 20, 8)).sum(1)]


def self_attention(net):
    """The same axis occurs twice in the scores."""
    x = net.input(1, 6, 16).LayerNormalization(net.weights(16))
    return [((x @ x.Transpose(perm=[0, 2, 1]) / 16).Softmax(axis=2) @ x).Gelu()]


def regrouped(net):
    """No naming of axes can express a reshape of 6 × 4 to 4 × 6."""
    x = net.input(1, 12, 6, 4).Softmax(axis=3).reshape(1, 12, 4, 6)
    return [(x / x.sum(3)).ReduceMin([1]).Tanh()]


MODELS = {
    "em": em,
    "variational_bayes": variational_bayes,
    "inverted_attention": inverted_attention,
    "self_routing": self_routing,
    "fine_grained_mapping": fine_grained_mapping,
    "instance_norm": op_norm("InstanceNormalization", 8),
    "group_norm": op_norm("GroupNormalization", 8, num_groups=4),
    "layer_norm": op_norm("LayerNormalization", 8, 8, axis=2),
    "moments": moments,
    "mean_of_squares": mean_of_squares,
    "tiny_exponentials": tiny_exponentials,
    "normalised_rows": normalised_rows,
    "self_attention": self_attention,
    "regrouped": regrouped,
}
