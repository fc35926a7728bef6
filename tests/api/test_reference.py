"""The reference page says what the docstrings say, and they leave nothing out."""

import inspect

import pytest

from rvsim import api
from tests.api import reference


def test_the_page_is_fresh():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "run `make reference`"


@pytest.mark.parametrize("name", [n for n in api.__all__ if inspect.isfunction(getattr(api, n))])
def test_every_argument_is_described(name):
    function = getattr(api, name)
    described = reference.entries(reference.sections(function).get("Args", ""))
    names = {one.strip("* ") for several in described for one in several.split(",")}
    taken = {parameter.name for parameter in reference.parameters(function)}
    if "`replay`" in function.__doc__:  # it refers there for the arguments that they share
        names |= taken & set(inspect.signature(api.replay).parameters)
    assert names == taken
