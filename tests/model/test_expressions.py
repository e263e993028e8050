import math

import casadi
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamkf.model.expressions import parse
from streamkf.model.functions import ExpressionError

NAMES = {name: casadi.SX(value) for name, value in {"x": 0.5, "lambda": 2, "µ": 3, "e": 4}.items()}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2 + 1e-2 / 2", -0.245),
        ("2**3**2", 512),
        ("lambda * µ + 1E1 * e", 46),
        ("atan2(1, -1) + hypot(3, 4)", 0.75 * math.pi + 5),
        ("where(0 < x <= 0.5, min(3, 2, 1), max(7, 8))", 1),
        ("where(1 < x < 3, 1, abs(-8) * sign(-x))", -8),
        ("exp(log(3)) * cos(pi) + tanh(0)", -3),
        ("1 +\n  2 − 4", -1),
        ("(x == 0.5) + (x != 0.5) + 1/2", 1.5),
    ],
)
def test_value(text, value):
    assert float(parse(text, NAMES)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lamda", "Did you mean 'lambda'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("ln(x)", "Did you mean 'log'"),
        ("x^2", r"\*\*"),
        ("2x", r"Is a \* missing"),
        ("9,81", "decimals with a point"),
        ("np.sin(x)", "no prefix"),
        ("1 if x else 2", "where"),
        ("sin(x", "brackets"),
        ("atan2(x)", "takes 2 arguments"),
        ("1 / 0", "finite"),
        ("9**9**9", "exponent"),
        ("1" * 400, "finite"),
        ("-" * 5000 + "x", "nest"),
        ("(" * 500 + "x" + ")" * 500, "nest"),
        ("x+" * 6000 + "x", "characters"),
        ("x # + 1", "cannot read"),
        ("", "cannot read"),
    ],
    ids=lambda value: value[:20],
)
def test_mistake(text, words):
    with pytest.raises(ExpressionError, match=words):
        parse(text, NAMES)


@pytest.mark.parametrize(
    "code", ["open('made', 'w')", "__import__('os').mkdir('made')", "x.real", "[x][0]", "'x'", "1j"]
)
def test_code_is_not_run(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ExpressionError):
        parse(code, NAMES)
    assert not list(tmp_path.iterdir())


PIECES = [*"x()+-*/,.<=_[]'\\\0 1e", "**", "sin", "where", "min", "_0", "lambda", "0x"]


@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_number_or_our_error(text):
    try:
        value = parse(text, NAMES)
    except ExpressionError:
        return
    assert math.isfinite(float(value))
