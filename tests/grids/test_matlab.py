"""Expected values follow from MATLAB's documented rules."""

import contextlib
import re

import numpy as np
import pytest

from rvsim.errors import InputError
from rvsim.inputs.grids import read_grid
from rvsim.inputs.grids.matlab import evaluator
from rvsim.inputs.grids.matlab.functions import COLUMNS
from rvsim.inputs.grids.matlab.parser import Parser
from rvsim.inputs.grids.matlab.tokens import NotUnderstood
from rvsim.inputs.grids.matpower_files import standard_case
from tests.grids.cases import saved


def worked_out(text):
    worker = evaluator.Evaluator(lambda caller, name: None)
    worker.run(Parser("a = [1 2 3; 4 5 6];\n" + text).file()[1])
    return worker.variables


@pytest.mark.parametrize(
    "text, expected",
    [
        ("x = [1 -2, 1 - 2, 1-2 +3]", [[1, -2, -1, -1, 3]]),
        ("y = 2; x = [y -y (y) (1 -y)]", [[2, -2, 2, -1]]),
        ("x = [-2^2, 2^-1, 2^3^2, 8/2*2, 1+2*3]", [[-4, 0.5, 64, 8, 7]]),
        ("x = 6./a(1, :).^2", [[6, 1.5, 6 / 9]]),
        ("x = [a(1, 1:2)' a(:, end)]", [[1, 3], [2, 6]]),
        ("x = a(:)'", [[1, 4, 2, 5, 3, 6]]),
        ("x = a(a > 2)", [[4], [5], [3], [6]]),
        ("x = a([1 4])", [[1, 5]]),
        ("x = a * a'", [[14, 32], [32, 77]]),
        ("x = 5:-2:1+1", [[5, 3]]),
        ("x = a; x(:, [1 2]) = x(:, [2 1])", [[2, 1, 3], [5, 4, 6]]),
        ("x = a; a(1, 1) = 9", [[1, 2, 3], [4, 5, 6]]),
        ("s.t = a; u = s; u.t(1) = 9; x = s.t(1)", [[1]]),
        ("x = a; x(end+1, 1:2) = [7; 8]", [[1, 2, 3], [4, 5, 6], [7, 8, 0]]),
        ("x = a; x(x(:, 1) == 1, :) = []", [[4, 5, 6]]),
        ("x = a; x(:, 2) = []", [[1, 3], [4, 6]]),
        ("x = []; x(2) = 5; x = [x; 1 1]", [[0, 5], [1, 1]]),
        ("x = a > 4; x(1, 1) = 0.5", [[0.5, 0, 0], [0, 1, 1]]),
        ("x = a; x(find(~(a(:, 1) < 2) & a(:, 2) ~= 0), 3) = 0", [[1, 2, 3], [4, 5, 0]]),
        ("x = 0; for k = 1:size(a, 2), x = x + a(2, k); end", [[15]]),
        ("if 0\n x = foo(1);\nelseif 1 || bar\n x = 2;\nelse x = 3; end", [[2]]),
        ("[~, n] = size(a); x = [n sum(a) max(a(1, :)) round(-2.5)]", [[3, 5, 7, 9, 3, -3]]),
        ("x = [zeros(1, 2) repmat(2, [1 2]) sqrt(4)]; disp('done')", [[0, 0, 2, 2, 2]]),
        ("define_constants; x = [PD ANGMIN PC1]", [[3, 12, 11]]),
        ("c = {1, 'b'}; c{3} = 4; s.if.x = c{3}; x = s.if.x", [[4]]),
    ],
)
def test_statements(text, expected):
    np.testing.assert_allclose(worked_out(text)["x"], np.array(expected, float), strict=True)


@pytest.mark.parametrize("name", COLUMNS)
def test_column_numbers_are_matpowers(name):
    source = (standard_case("case9").parents[1] / "lib" / f"{name}.m").read_text()
    outputs = re.findall(r"\w+", re.search(r"\[(.*?)\]", source, re.DOTALL)[1])
    theirs = dict(re.findall(r"^(\w+) *= *(\d+);", source, re.MULTILINE))
    assert list(COLUMNS[name].items()) == [(output, int(theirs[output])) for output in outputs]


@pytest.mark.parametrize(
    "text, line, cause",
    [
        ("system('touch ran')", 2, "'system' is not"),
        ("eval('x = 1')", 2, "'eval' is not"),
        ("!touch ran", 2, "not understood"),
        ("a = scale_load(2, a);", 2, "'scale_load' is not"),
        ("while 1\nend", 2, "'while'"),
        ("clear a", 2, "not understood"),
        ("x = [1 2 3\n4 5 6\n7 8];", 4, "this row has 2 values"),
        ("x = [1 2\n3 O];", 3, "'O' is not"),
        ("x = [1 2\n3 1.0.5];", 3, "not understood"),
        ("x = [1,,2];", 2, "not understood"),
        ("x = [1 2\n3 4\n\ny = 1;", 2, "never closed"),
        ("%{\n\n%}\nx = ...\n 1;\nx = a(3, 1);", 7, "outside the table of 2 by 3"),
        ("a(0, 1) = 1;", 2, "whole number from 1"),
        ("a(:, 1) = [1 2 3];", 2, "do not fit"),
        ("x = a / a;", 2, "'./'"),
        ("x = 'open", 2, "not closed"),
        ("if 1\nx = 1;", 2, "has no 'end'"),
        ("x = zeros(1e5, 1e5);", 2, "more than"),
        ("x = 1:1e12;", 2, "more than"),
        ("x = (1:1e4)' + (1:1e4);", 2, "more than"),
        ("a(1e6, 1e6) = 1;", 2, "more than"),
        ("for i = 1:1e3, for k = 1:1e3, end, end", 2, "computes too much"),
        ("s.a = 1; for i = 1:99, t.a = s; t.b = s; s = t; end", 2, "computes too much"),
        pytest.param("x = " + "(" * 5000, 2, "nested too deeply", id="deep"),
    ],
)
def test_the_rest_is_refused_by_line(text, line, cause, monkeypatch):
    monkeypatch.setattr(evaluator, "_WORK_LIMIT", 1_000_000)
    with pytest.raises(NotUnderstood, match=re.escape(cause)) as caught:
        worked_out(text)
    assert caught.value.line == line


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    text = re.sub("%.*", "", standard_case("case12da").read_text())
    random, refused = np.random.default_rng(0), 300
    for at in random.integers(len(text), size=refused):
        noise = random.choice([*"[](){}';:=-.0\n", "NaN", "Inf", "end", "1e308", ""])
        with contextlib.suppress(InputError):
            read_grid(saved(tmp_path, text[:at] + noise + text[at + random.integers(3) :]))
            refused -= 1
    assert 100 < refused < 300
