"""The interpreter of .m files. The expected values follow MATLAB's documented rules, by hand."""

import re

import numpy as np
import pytest
from matpower_cases import MATPOWER

import pandapower_risk as ppr
from pandapower_risk.io.matpower.columns import DCLINE_COLUMNS, INDEX_FUNCTIONS
from pandapower_risk.io.matpower.matlab.statements import interpret

A = "a = [1 2 3; 4 5 6];"


def x_after(code):
    return interpret(code, "file.m").variables["x"]


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("b = 2; x = [b -b; b - b b; b (3); b' b']", [[2, -2], [0, 2], [2, 3], [2, 2]]),
        ("x = [1, 2, ... ] note\n 3\n\n % 7 8 9\n 4 5 6;; % ]\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1 2...\n-3]", [[1, 2, -3]]),
        ("x = [1. .5 1e2 1.E-1 2d1 +3 Inf -inf NaN]", [[1, 0.5, 100, 0.1, 20, 3, np.inf, -np.inf, np.nan]]),
        ("x = [50/3    -50/3 12/sqrt(9)]", [[50 / 3, -50 / 3, 4]]),
        ("x = [-2^2, 2^-1, 2^3^2, 1+2*3, 8/2/2, ~0+1, 1<2==1, 1|0&0]", [[-4, 0.5, 64, 7, 2, 2, 1, 1]]),
        ("x = 1./[2 4].^2.*[1;2]", [[1 / 4, 1 / 16], [1 / 2, 1 / 8]]),
        ("x = [1:2+1, 5:-2:0, 3:2]", [[1, 2, 3, 5, 3, 1]]),
        ("x = numel(0:0.1:0.3)", [[4]]),
        ("x = [[1; 2] [3; 4]; [] 5 6]", [[1, 3], [2, 4], [5, 6]]),
        (A + "x = a * a'", [[14, 32], [32, 77]]),
        (A + "x = [a(2) a(end) a(end, 1) a(1, end - 1) a(1, [end 1])]", [[4, 6, 4, 2, 3, 1]]),
        (A + "b = [2 1]; x = a(b(end), end)", [[3]]),
        (A + "x = a(:)'", [[1, 4, 2, 5, 3, 6]]),
        (A + "x = a(a > 2)", [[4], [5], [3], [6]]),
        (A + "x = a([1 2; 3 4])", [[1, 4], [2, 5]]),
        ("b = [7; 8; 9]; x = b([3 1])", [[9], [7]]),
        (A + "x = a; x(x(:, 1) == 4, [1 3]) = [0; 9]", [[1, 2, 3], [0, 5, 9]]),
        (A + "x = a; x(:) = 1:6", [[1, 3, 5], [2, 4, 6]]),
        (A + "x = a; x(end + 1, 4) = 7", [[1, 2, 3, 0], [4, 5, 6, 0], [0, 0, 0, 7]]),
        (A + "x = a; x(:, [1 3]) = []; x(1, :) = []", [[5]]),
        (A + "x = a; x(find(x > 9), 1) = x([], 2); a(1) = 0", [[1, 2, 3], [4, 5, 6]]),
        ("x = []; x(:, 1) = [1 2]; x(:, end + 1) = 3", [[1, 3], [2, 3]]),
        ("x(3) = 1; x(2) = []", [[0, 1]]),
        ("x = [1 2] > 1; x(1) = 5", [[5, 1]]),
        ("s.a.b = 1; t = s; t.a.b(1) = 2; x = s.a.b", [[1]]),
        ("s.if.end = 3; x = s.if.end", [[3]]),
        ("c = {1, [2 3]}; c{3} = 4; x = [c{2} c{end}]", [[2, 3, 4]]),
        (A + "[m, n] = size(a); [~, k] = size(a'); x = [m n k size(a, 2) length(a)]", [[2, 3, 2, 3, 3]]),
        (A + "x = [sum(a) sum(a, 2)' max(a(1, :)) min(a(2, :), 5)]", [[5, 7, 9, 6, 15, 3, 4, 5, 5]]),
        (A + "x = [any(a > 5) all([]) ismember([2 9], a) sum([1 2] > 0)]", [[0, 0, 1, 1, 1, 0, 2]]),
        ("x = [round([0.5 2.5 -0.5 0.4]) repmat(7, 1, 2) ones(1, 2)]", [[1, 3, -1, 0, 7, 7, 1, 1]]),
        ("x = 1; if [1 0], x = 2; elseif [], x = 3; elseif 1 || nothing, x = 4; else x = 5; end", [[4]]),
        ("x = 1; if 0\n x = unknown(3);\nend", [[1]]),
        ("x = 0; for k = 1:9, if k == 2, continue, end, if k > 4, break, end, x = x + k; end", [[8]]),
        ("x = 1; for k = 1:2, return, end, x = 2", [[1]]),
        ("x = 1;\n%{\nx = 2;\n  %{\n  %}\nx = 3;\n%}\n", [[1]]),
        ("x = 1;\n%{ not a block\nx = 2;\n%}", [[2]]),
        ("function x = f(unused)\r x = 1; # Octave\r if x != 1, x = 2; endif\rendfunction", [[1]]),
        ("pi = 3; x = pi; clear pi; x = [x pi]; disp('%')", [[3, np.pi]]),
        ("define_constants; c = idx_dcline; x = [PD ANGMIN RAMP_10 CT_TBRCH c.LOSS1]", [[3, 12, 18, 3, 17]]),
    ],
)
def test_values(code, expected):
    np.testing.assert_array_equal(x_after(code).astype(float), np.array(expected, dtype=float), strict=True)


def test_texts():
    found = x_after("""x = {'O''Hare' 'a % b ... };'; "say ""no"" " ['x' 'y']}""")
    assert found.tolist() == [["O'Hare", "a % b ... };"], ['say "no" ', "xy"]]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = scale_load(1.5, a);", "scale_load is no variable"),
        ("eval('x = 1')", "eval is no variable"),
        ("load other", "'other' is not understood"),
        ("while 1, end", "'while' is not understood"),
        ("x = @sin;", "'@' is not understood"),
        ("!ls", "the character '!'"),
        ("a += 1", "'=' is not understood"),
        ("x = 2i", "'i' is not understood"),
        ("x = [1 2", "never closed"),
        ("x = (1]", "closes nothing"),
        ("x = 'abc", "closing quote"),
        ("x = 1 +", "not complete"),
        ("x = [1,,2]", "',' is not understood"),
        ("x = [1_0 2]", "the character '_'"),
        ("x = [Nan 1]", "Nan is no variable"),
        ("x = [1.2.3]", "is not understood"),
        ("x = [1 2; 3; 4 5]", "1 entries, and another has 2"),
        ("%{\nx = 1", "never closed"),
        ("if 1\nx = 1", "has no end"),
        ("end", "'end' is not understood"),
        ("break", "'break' is not understood"),
        ("function y = g\ny = 1", "may only open the file"),
        ("x = a(3, 1)", "outside a matrix of 2 by 3"),
        ("x = a(0)", "whole number"),
        ("x = a(1.5)", "whole number"),
        ("x = a(1, 1, 1)", "one or two subscripts"),
        ("x = a.b", "no field b"),
        ("a.b = 1", "only a struct"),
        ("a(:, 1) = [1 2 3]", "does not fit"),
        ("a(1, 1) = []", "whole rows or columns"),
        ("a(9) = 1", "cannot grow"),
        ("x = a + [1 2]", "do not agree"),
        ("x = a / a", "between matrices"),
        ("x = sqrt(-1)", "complex"),
        ("x = (-8)^(1/3)", "complex"),
        ("x = 'a' + 1", "a text"),
        ("if NaN, end", "neither true nor false"),
        ("[x, y] = max(a)", "2 outputs"),
        ("x = round(a, 2)", "2 arguments"),
        ("x = zeros(1e6)", "more numbers"),
        ("x = zeros(0, 1e18)", "more numbers"),
        ("x = 1:1e-300:1e300", "more numbers"),
        ("a(1e6, 1e6) = 1", "more numbers"),
        ("x = (1:1e5)' * (1:1e5)", "more numbers"),
        ("x = 'ab'; for k = 1:99, x = [x x]; end", "more numbers"),
        ("for k = 1:1e6, end", "more steps"),
        ("s.a = 1; for k = 1:99, s.a = s; s.b = s; end", "more steps"),
        pytest.param("x = " + "(" * 5000 + "1" + ")" * 5000, "nested too deeply", id="brackets"),
        pytest.param("x = 1" + "+1" * 5000, "nested too deeply", id="sum"),
    ],
)
def test_refusals_name_the_line(code, message):
    with pytest.raises(ppr.InputError, match=f"file.m, line 6: .*{re.escape(message)}"):
        interpret(f"%{{\n%}}\na = [1 2 ...\n 3\n 4 5 6];\n{code}", "file.m")


def test_a_short_row_is_named_among_many():
    with pytest.raises(ppr.InputError, match="line 52: this row has 1 entries"):
        x_after("x = [\n" + "1 2;\n" * 50 + "3;\n" + "1 2;\n" * 50 + "];")


@pytest.mark.parametrize("function", INDEX_FUNCTIONS)
def test_the_constants_are_matpowers_own(function):
    source = (MATPOWER / "lib" / f"{function}.m").read_text(encoding="utf-8")
    values = dict(re.findall(r"(?m)^(\w+) *= *(-?\d+);", source))
    names = re.findall(r"\w+", re.search(r"(?s)function \[(.*?)\]", source)[1])
    assert INDEX_FUNCTIONS[function] == [(name, int(values[name])) for name in names]


def test_the_dcline_columns_are_matpowers_own():
    source = (MATPOWER / "lib" / "idx_dcline.m").read_text(encoding="utf-8")
    assert [(name, int(at)) for name, at in re.findall(r"'(\w+)', +(\d+)", source)] == DCLINE_COLUMNS
