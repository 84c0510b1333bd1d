"""Routing that is not fused is told of where it takes much of the time."""

import re

import pytest

import capsc
from capsc.frontends import load_model
from capsc.frontends.capsules import unfused_routings
from support import floats, routings


def said(recwarn, net, *outputs):
    proto = net.model(*outputs)
    capsc.compile(proto, target="cortex-m4", calib=floats.noise(proto, 16))
    return [text for each in recwarn if "The routing" in (text := str(each.message))]


def test_costly_em_routing_is_told_with_its_share(recwarn):
    net = routings.Net()
    (text,) = said(recwarn, net, *routings.em(net))
    assert int(re.search(r"about (\d+)% of the estimated cycles", text)[1]) > 80


def test_several_routings_are_told_of_together(recwarn):
    net = routings.Net()
    (text,) = said(recwarn, net, *(routings.inverted_attention(net)[0] for _ in range(2)))
    assert "with 1 more" in text


def test_cheap_routing_is_not(recwarn):
    net = routings.Net()
    (poses,) = routings.inverted_attention(net, positions=1, inputs=4, outputs=2)
    image = poses.reshape(1, 32, 1, 1) + net.input(1, 32, 12, 12)
    y = image.Conv(net.weights(32, 32, 3, 3))
    assert unfused_routings(load_model(net.model(y)).graph)
    assert not said(recwarn, net, y)


@pytest.mark.parametrize("name", routings.MODELS)
def test_routing_by_agreement_is_told_from_norms_and_attention(name):
    net = routings.Net()
    found = unfused_routings(load_model(net.model(*routings.MODELS[name](net))).graph)
    assert len(found) == (name in ("em", "variational_bayes", "inverted_attention"))
