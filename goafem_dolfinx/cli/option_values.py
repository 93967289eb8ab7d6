"""Numbers as people type them on the command line."""

import re
from argparse import ArgumentTypeError
from contextlib import suppress
from decimal import Decimal

from goafem_dolfinx._support.names import brief

#: For any message about a comma among digits.
COMMA_ADVICE = "Write numbers without a decimal comma or separators of thousands: 1.5, or 1200."

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*")
_POWERS = {"k": "e3", "K": "e3", "M": "e6"}


def whole_number(text: str) -> int:
    """An option's value, such as 10000, 1e4, 10^4, 10k, 10_000, 10,000 or 10000.0."""
    word = text.strip()
    if grouped := _GROUPED.fullmatch(word):
        if word.count(".") == 1:
            raise ArgumentTypeError(
                f"{word} is ambiguous: its point may separate decimals or thousands. Leave it out."
            )
        word = word.replace(grouped[1], "")
    word = re.sub(r"^10(\^|\*\*)", "1e", word)
    word = re.sub(r"(?<=\d)[kKM]$", lambda match: _POWERS[match[0]], word)
    with suppress(ArithmeticError):
        exact = Decimal(word)
        if exact.is_finite() and exact.adjusted() < 100 and exact == exact.to_integral_value():
            return int(exact)
    raise ArgumentTypeError(f"give a whole number, such as 200 or 1e4, not {brief(text)}.")


def real_number(text: str) -> float:
    """An option's value, such as 0.5 or 1e-3."""
    try:
        return float(text)
    except ValueError:
        advice = f" {COMMA_ADVICE}" if "," in text else ""
        raise ArgumentTypeError(f"give a number, not {brief(text)}.{advice}") from None
