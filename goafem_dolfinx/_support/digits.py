"""Numbers as text, with the digits that are known."""

import math

RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def known(value: float, error: float) -> str:
    """A value, up to the first digit of its error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value)
    last = math.floor(math.log10(error))
    if not (value := round(value, -last)):
        return "0"
    leading = math.floor(math.log10(abs(value)))
    if last >= 0 and leading <= 5:
        return f"{value:.0f}"
    return number(value, min(1 + leading - last, 12)).replace(".e", "e")


def number(value: float, digits: int = 5) -> str:
    """So many significant digits, or a word for what is not a number."""
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "infinite"
    return f"{value + 0.0:#.{digits}g}".rstrip(".") if value else "0"


def with_error(value: float, error: float) -> str:
    """A value and its error bar, to the two digits of the bar."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{number(value, 8)} ± {number(error, 2)}"
    leading = math.floor(math.log10(max(abs(value), error)))
    last = math.floor(math.log10(error)) - 1
    if leading - last > 11:
        return f"{number(value, 12)} ± {number(error, 2)}"
    power = 0 if -3 <= leading <= 5 else leading
    places = max(0, power - last)
    text = f"{value / 10.0**power:z.{places}f} ± {error / 10.0**power:.{places}f}"
    return f"({text}) × 10{str(power).translate(RAISED)}" if power else text
