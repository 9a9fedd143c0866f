"""Arithmetic and conditions, against Python's own."""

import itertools
import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gprisk.study.expressions.arithmetic import Expression, NoValue
from gprisk.study.expressions.logic import Condition
from gprisk.study.expressions.tokens import ExpressionError

NUMBERS = {"a": [3.0], "b": [4.0], "v(out)": [10.0], "ax[3]": [0.5], "v_*": [1.0, 5.0, 3.0]}
NUMBERS |= {"lambda": [2.0], "σ": [0.25], "lost": [math.nan]}


def value(text):
    return Expression.parse(text).value(NUMBERS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("20 * log10(`v(out)` / .1)", 40),
        ("-2^2 + 2^3^2 + 2**-1", -4 + 512 + 0.5),
        ("a - b - 1 + 12 / a / 2", 0),
        ("hypot(a, b) * ax[ 3 ]", 2.5),
        ("max(`v_*`) - min(`v_*`, 0.5) + mean(`v_*`, 7) + sum(`v_*`)", 5 - 0.5 + 4 + 9),
        ("degrees(atan2(1, -1)) + ln(exp(2)) + SQRT(b)", 139),
        ("lambda × σ − 1e-1", 0.4),
        ("+".join("a" * 1900), 5700),
    ],
    ids=lambda x: str(x)[:20],
)
def test_values_are_those_of_school_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "2.", "0.5"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "sqrt({})"]), inner),
    ),
    max_leaves=8,
)


@settings(deadline=None, derandomize=True)
@given(FORMULAS)
def test_precedence_is_pythons(text):
    with suppress(NoValue):
        assert value(text) == pytest.approx(eval(text, {"a": 3.0, "b": 4.0, "sqrt": math.sqrt}))


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("log(a - b)", r"log\(-1\)"),
        ("1 / (a - 3)", "1 / 0"),
        ("(-8) ^ 0.5", r"\(-8\) \^ 0.5"),
        ("9^9^9^9", r"9 \^ "),
        ("1 / (1e308 * 10)", r"1e\+308 \* 10"),
    ],
)
def test_an_operation_outside_its_domain_is_shown(text, shown):
    with pytest.raises(NoValue, match=shown):
        value(text)


@pytest.mark.parametrize("text", ["max(a, lost)", "min(lost, a)", "lost ^ 0", "0 * lost"])
def test_no_operation_hides_a_missing_operand(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "at", "message"),
    [
        ("", 1, "needed before the end"),
        ("20 * log10(a / )", 16, 'needed before "\\)"'),
        ("2 * (a + b", 5, "not closed"),
        ("a + b)", 6, "closes nothing"),
        ("a b", 3, "between two terms"),
        ("a * 5p", 5, "5e-12"),
        ("lgo10(a)", 1, 'Did you mean "log10"'),
        ("v(out) / 2", 1, "backticks"),
        ("max(v_*)", 8, "pattern goes in backticks"),
        ("sqrt(a, b)", 1, "one argument"),
        ("a > 2", 3, r"under \[specs\]"),
        ("`a + b", 1, "backtick"),
        ("ax[i]", 3, "whole number"),
        ("1e999", 1, "too large"),
        ("__import__('os')", 12, "no meaning"),
        ("a.real", 2, "no meaning"),
        ("(" * 99 + "a" + ")" * 99, 41, "nested"),
        ("-" * 999 + "a", 41, "nested"),
        ("a+" * 2001, 4001, "longer than"),
    ],
    ids=lambda x: str(x)[:20],
)
def test_a_mistake_names_its_place_and_a_way_out(text, at, message):
    with pytest.raises(ExpressionError, match=f"^at character {at} of .*{message}"):
        Expression.parse(text)


@settings(deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"a2.e`()[],*^-\n²", " or ", " and ", "max(", "at_least("])))
def test_any_text_is_parsed_or_refused(words):
    with suppress(ExpressionError):
        Condition.parse("".join(words)).quorum(lambda name: [name])
    with suppress(ExpressionError, NoValue):
        expression = Expression.parse("".join(words))
        assert math.isfinite(expression.value({x.name: [2.0] for x in expression.operands}))


def quorum(text):
    return Condition.parse(text).quorum(lambda name: ["b", "c", "d"] if "*" in name else [name])


def holds(member, good):
    if isinstance(member, str):
        return good[member]
    return sum(holds(x, good) for x in member.members) >= (member.least or len(member.members))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("a or b and c", lambda a, b, c, d: a or (b and c)),
        ("(a OR b) AND (a or c) and `d`", lambda a, b, c, d: (a or (b and c)) and d),
        ("a and at_least(2, b, c, d)", lambda a, b, c, d: a and b + c + d >= 2),
        ("at_least(2, `*`, a)", lambda a, b, c, d: a + b + c + d >= 2),
        ("a or `*`", lambda a, b, c, d: a or (b and c and d)),
        ("at_least(2, a and b, c or d, a)", lambda a, b, c, d: (a and b) + (c or d) + a >= 2),
    ],
)
def test_a_condition_has_its_truth_table(text, truth):
    for state in itertools.product([False, True], repeat=4):
        assert holds(quorum(text), dict(zip("abcd", state, strict=True))) == truth(*state)


@pytest.mark.parametrize(
    ("text", "at", "message"),
    [
        ("a and", 6, "name of a spec is needed"),
        ("a and or b", 7, "name of a spec is needed"),
        ("a && b", 3, '"and"'),
        ("a, b", 2, "between two specs"),
        ("not a", 1, 'no "not"'),
        ("any(a, b)", 1, "not a function"),
        ("at_least(a, b)", 10, "whole number"),
        ("at_least(4, `*`)", 10, "1 to 3"),
        ("at_least(0, a)", 10, "1 to 1"),
    ],
)
def test_a_mistake_in_a_condition_names_its_place(text, at, message):
    with pytest.raises(ExpressionError, match=f"^at character {at} of .*{message}"):
        quorum(text)
