"""A scenario that is nested without end is refused before it is parsed."""

import pytest

from rvsim.errors import InputError
from rvsim.inputs.scenario.document import plain, read_document

DEEP = {
    "key": "a." * 20_000 + "a = 1",
    "quoted key": "\"a\" . 'b' . " * 5000 + "a = 1",
    "table": "[" + "a." * 5000 + "a]",
    "array of tables": "[[" + "a." * 5000 + "a]]",
    "inline key": "x = {" + "a." * 5000 + "a = 1}",
    "lists": "x = " + "[" * 400 + "]" * 400,
    "inline tables": "x = " + "{a.a.a.a = " * 250 + "1" + "}" * 250,
    "unclosed string": 'x = "' + '\\"' * 200_000,
}


@pytest.mark.parametrize("kind", DEEP)
def test_deep_nesting_is_refused_with_its_line(tmp_path, kind):
    (tmp_path / "s.toml").write_text(f'name = """two\nlines"""\n{DEEP[kind]}\n')
    with pytest.raises(InputError, match=r"s\.toml: line 3: "):
        read_document(tmp_path / "s.toml")


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_strings_and_comments_may_hold_anything(tmp_path, quote):
    name = "[{a." * 50 + "b." * 50
    (tmp_path / "s.toml").write_text(f"# {name}\nname = {quote}{name}{quote}\nx = {[0.5] * 50}")
    assert plain(read_document(tmp_path / "s.toml")[0]) == {"name": name, "x": [0.5] * 50}
