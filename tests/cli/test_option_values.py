"""Numbers as people type them on the command line."""

from argparse import ArgumentTypeError

import pytest

from goafem_dolfinx.cli.main import _parser
from goafem_dolfinx.cli.option_values import real_number, whole_number


@pytest.mark.parametrize(
    "text", ["10000", "1e4", "1.0E+04", "10000.0", "10_000", "10,000", "10 000", "10k", "10^4"]
)
def test_ten_thousand(text):
    assert whole_number(text) == 10_000 and type(whole_number(text)) is int


def test_large_numbers_stay_exact():
    assert whole_number(str(2**127 + 1)) == 2**127 + 1 and whole_number("1e23") == 10**23
    assert whole_number("1.500.000") == whole_number("1.5M") == 1_500_000


@pytest.mark.parametrize("text", ["", "1.5", "1,5", "1e-1", "10.000", "inf", "nan", "1e999999999"])
def test_what_is_not_plainly_whole_is_refused(text):
    with pytest.raises(ArgumentTypeError):
        whole_number(text)


def test_a_decimal_comma_is_named():
    with pytest.raises(ArgumentTypeError, match="decimal comma"):
        real_number("1,5")


@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("run", "degree seed new_parameters max_dofs max_levels"),
        ("sample", "samples seed"),
        ("validate", "level samples parameters seed"),
    ],
)
def test_every_integer_option_takes_them(command, names):
    for name in names.split():
        words = [command, "anything", f"--{name.replace('_', '-')}", "10,000"]
        assert getattr(_parser(words).parse_args(words), name) == 10_000
