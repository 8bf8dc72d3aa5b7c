"""Every released name is still there, and takes the keywords that it took."""

import inspect
import typing
from pathlib import Path

import pytest

import phaseless

RELEASED = [line.split() for line in Path(__file__).with_name("released.txt").read_text().splitlines()[1:]]


def member(owner, name):
    """A field that has no default is only an annotation of its class."""
    if any(name in inspect.get_annotations(base) for base in getattr(owner, "__mro__", ())):
        return None
    return getattr(owner, name)


def keywords(function):
    found = set()
    for parameter in inspect.signature(function).parameters.values():
        unpacked = typing.get_args(parameter.annotation) if parameter.kind is parameter.VAR_KEYWORD else ()
        found |= set(unpacked[0].__annotations__) if unpacked else {parameter.name}
    return found


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line[0])
def test_a_released_name_is_kept(line):
    path, *taken = line
    found = phaseless
    for name in path.split("."):
        found = member(found, name)
    assert not taken or set(taken) <= keywords(found)


def test_a_name_or_a_keyword_that_is_gone_would_be_seen():
    with pytest.raises(AttributeError):
        member(phaseless.Angles, "gone")
    assert "voltage_noise" in keywords(phaseless.retrieve) and "gone" not in keywords(phaseless.retrieve)
