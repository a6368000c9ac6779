from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.book.deadlines import Deadlines
from sidecar.book.numbers import DECIMAL_EXPONENT, parse, rescale, show
from sidecar.limits import OverLimit, Undecodable


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("26854.0", "26854"),
        ("0.0", "0"),
        ("100", "100"),
        ("1e-12", "0.000000000001"),
        ("1.5E+3", "1500"),
        (".5", "0.5"),
        ("0e999999999", "0"),
        ("0." + "0" * 35 + "1", "0." + "0" * 35 + "1"),
        ("9" * 36 + "." + "9" * 36, "9" * 36 + "." + "9" * 36),
    ],
)
def test_numbers_stay_exact(text, shown):
    assert show(parse(text), DECIMAL_EXPONENT) == shown


@pytest.mark.parametrize(
    "text", ["", ".", "-1", "-0.5", "NaN", "Infinity", "1_000", " 1", "1\n", "0x10", "\u0661", "1e"]
)
def test_what_is_not_a_size_is_refused(text):
    with pytest.raises(Undecodable, match="not a number"):
        parse(text)


@pytest.mark.parametrize("text", ["1e36", "1e-37", "1e999999999999", "1e-999999999999", "1" * 101])
def test_numbers_past_the_limits_are_refused(text):
    with pytest.raises(OverLimit):
        parse(text)


@given(st.integers(0, 10**18), st.integers(-36, 17))
def test_parse_and_show_agree_with_exact_arithmetic(value, exponent):
    text = show(value, exponent)
    assert Fraction(Decimal(text)) == value * Fraction(10) ** exponent
    assert rescale(parse(text), DECIMAL_EXPONENT, exponent) == value


def test_a_price_between_subticks_has_no_value_in_them():
    assert rescale(parse("1.000001"), DECIMAL_EXPONENT, -5) is None


def test_far_deadlines_that_are_withdrawn_leave_nothing_behind():
    deadlines = Deadlines()
    deadlines.bucket(5)[b"kept"] = "kept"
    for deadline in range(10**6, 10**6 + 20_000):
        bucket = deadlines.bucket(deadline)
        bucket[b"key"] = "gone"
        del bucket[b"key"]
    assert len(deadlines.buckets) < 1100
    assert deadlines.take_before(10**7) == ["kept"]
