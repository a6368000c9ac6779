"""Exact conversions between decimal text and scaled integers."""

import re

from sidecar import limits
from sidecar.limits import OverLimit, Undecodable
from sidecar.text import printable

_PLACES = limits.DECIMAL_PLACES
DECIMAL_EXPONENT = -_PLACES  # parse() gives multiples of ten to this power
_NUMBER = re.compile(r"(?=\.?[0-9])([0-9]*)(?:\.([0-9]*))?(?:[eE]([+-]?[0-9]+))?")
_POWERS: list[int] = [10**places for places in range(2 * _PLACES + 1)]
SCALES = _POWERS[_PLACES::-1]  # by the number of digits after the point


def parse(text: str) -> int:
    whole, _, fraction = text.partition(".")
    digits = whole + fraction
    if len(digits) <= _PLACES and digits.isdigit() and digits.isascii():  # as the Indexer writes them all
        return int(digits) * SCALES[len(fraction)]
    if len(text) > limits.NUMBER_CHARACTERS:
        raise OverLimit(f"a number is longer than {limits.NUMBER_CHARACTERS} characters")
    match = _NUMBER.fullmatch(text)
    if match is None:
        raise Undecodable(f"'{printable(text)}' is not a number of zero or more")
    whole, fraction, exponent = match.groups("")
    digits = (whole + fraction).rstrip("0")
    if not digits:
        return 0
    shift = _PLACES + len(whole) - len(digits) + int(exponent or 0)
    if shift < 0 or shift + len(digits.lstrip("0")) > 2 * _PLACES:
        raise OverLimit(f"{text} has more than {_PLACES} digits before or after the point")
    return int(digits) * _POWERS[shift]


def show(value: int, exponent: int | None) -> str:
    """`value` x 10^`exponent` in plain notation; the value itself where the exponent is unknown."""
    if not exponent or not value:
        return str(value)
    if exponent > 0:
        return str(value) + "0" * exponent
    digits = str(value).rjust(1 - exponent, "0")
    return f"{digits[:exponent]}.{digits[exponent:]}".rstrip("0").rstrip(".")


def rescale(value: int, exponent: int, to_exponent: int) -> int | None:
    """The same quantity in another unit, or None if it is no whole number of those."""
    if exponent >= to_exponent:
        return int(value * 10 ** (exponent - to_exponent))
    whole, rest = divmod(value, 10 ** (to_exponent - exponent))
    return None if rest else int(whole)
