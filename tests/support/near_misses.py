"""Routing that capsc must not take for one that it knows."""

import numpy as np

from support.capsnets import CapsNet
from support.sketch import Tensor


def scaled(net, x, factor):
    return Tensor(net.g("Mul", x, factor), x.axes)


class OneOddPass(CapsNet):
    def agreement(self, p, v, index):
        return scaled(self, super().agreement(p, v, index), 1.0 if index else 1.01)


class ExtraTerm(CapsNet):
    def agreement(self, p, v, index):
        small = scaled(self, super().agreement(p, p, index), 0.001)
        return self.g.broadcast("Add", super().agreement(p, v, index), small)


class ClippedFarOut(CapsNet):
    def agreement(self, p, v, index):
        agreement = super().agreement(p, v, index)
        return Tensor(self.g("Min", agreement, 1e4), agreement.axes)


class SoftplusCouplings(CapsNet):
    def softmax(self, logits):
        return Tensor(self.g("Softplus", logits), logits.axes)


class EpsilonDiffersByPass(CapsNet):
    gains = ("root_epsilon", "textbook", "textbook")

    def output(self, p, c, bias, gain):
        gain, *self.gains = self.gains
        return super().output(p, c, bias, gain)


class NoSquash(CapsNet):
    def squash(self, s, axis, gain):
        return Tensor(self.g("Tanh", s), s.axes)


class ShowsCouplings(CapsNet):
    def softmax(self, logits):
        self.shown = super().softmax(logits)
        return self.shown

    def head(self, v):
        return super().head(v) | {"c": self.shown}


class LeakOverInputs(CapsNet):
    """One more logit, always 0, takes a share of each output's inputs."""

    def softmax(self, logits):
        e = Tensor(self.g("Exp", logits), logits.axes)
        total = self.g.reduce("ReduceSum", e, "i", keep=True)
        return Tensor(self.g("Div", e, self.g("Add", total, 1.0)), logits.axes)


class BiasInFirstPass(CapsNet):
    is_first = True

    def output(self, p, c, bias, gain):
        bias, self.is_first = self.is_first and self.random("jd", 0.2), False
        return super().output(p, c, bias, gain)


class MaxMinCouplings(CapsNet):
    def softmax(self, logits):
        g = self.g
        low, high = (g.reduce(op, logits, "j", keep=True) for op in ("ReduceMin", "ReduceMax"))
        shares = g("Div", g("Sub", logits, low), g("Add", g("Sub", high, low), 0.1))
        return Tensor(g("Add", g("Mul", shares, 0.5), 0.1), logits.axes)


class ExpectationMaximization(CapsNet):
    """Each output is a Gaussian that is fitted to the votes, and has an activation of its own."""

    def routing(self, p):
        g, axes = self.g, p.axes

        def total(x, axis):
            return g.reduce("ReduceSum", Tensor(x, axes), axis, keep=True)

        shares = g("Identity", np.full([self.sizes[a] if a in "ij" else 1 for a in axes], 0.25))
        for index in range(self.layer.passes):
            mass = g("Add", total(shares, "i"), 1e-2)
            mean = g("Div", total(g("Mul", shares, p), "i"), mass)
            squares = g("Pow", g("Sub", p, mean), 2.0)
            variance = g("Add", g("Div", total(g("Mul", shares, squares), "i"), mass), 1e-2)
            spread = total(g("Mul", g("Log", variance), 0.5), "d")
            active = g("Sigmoid", g("Mul", g("Mul", spread, mass), -0.02 * (index + 1)))
            distance = total(g("Div", squares, g("Mul", variance, 2.0)), "d")
            logits = g("Sub", g("Sub", g("Log", active), spread), distance)
            shares = self.softmax(Tensor(logits, axes)).name
        return g.to(Tensor(g("Mul", mean, active), axes), "njd")
