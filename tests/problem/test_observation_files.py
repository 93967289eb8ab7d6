"""The section [observations], and its file as spreadsheets save it."""

import pytest

import goafem_dolfinx as goafem
from goafem_dolfinx import InputError
from tests.support.stored_runs import COMM, written

CLEAN = "name,x,y,observed,noise\nBrücke,0.25,0.5,1.5,\nB 2,0.75,1,-2,0.25\n"
FILE = """
[mesh]
domain = "square"
[parameters]
k = { distribution = "uniform", range = [1, 2] }
sigma = 0.5
[coefficient]
value = "k"
[observations]
"""


def read(folder, data, section='file = "a.csv"\nnoise = "sigma"'):
    if COMM.rank == 0:
        (folder / "a.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return goafem.read_problem(written(folder / "p.toml", FILE + section)).observations


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;;\n").encode("cp1252"),
        '# Heads\n\n"Name", "X [m]", Y (m), Observed, NOISE, by\n'
        '"Brücke", 0.25, .5, 1.5e0, , me\nB\xa02,0.75,1,\u22122,"0.25"',
    ],
)
def test_a_file_as_it_is_saved(shared_path, data):
    found = {n: (o.quantity.point, o.observed, o.noise) for n, o in read(shared_path, data).items()}
    assert found == {"Brücke": ((0.25, 0.5), 1.5, 0.5), "B 2": ((0.75, 1), -2, 0.25)}


def test_rows_without_a_name_of_their_own_get_their_line(shared_path):
    found = read(shared_path, "x,y,observed,name\n0,0,1,\n0,0,2,a\n\n0,0,3,a\n1,1,1,#4")
    assert list(found) == ["line 2", "a (line 3)", "a (line 5)", "#4"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("x,y,head\n0,0,1", "no column observed. Its header has 'x, y, head'"),
        ("x,y,observed\n0,0,dry", r"'dry' \(line 2, observed\) is no number"),
        ("x,y,observed\n0,0", r"line 2, observed\) is no number"),
        ("x,y,observed\n0,5,0,5,1,5", "line 2 has 6 cell"),
        ("x;y;observed\n0,5;0.5;1", "decimal signs are mixed"),
        ("x,y,observed,x\n0,0,1,1", "column x twice"),
        ("x,y,observed,noise\n0,0,1,0", r"observations\.line 2\.noise: .* above zero"),
        ("x,y,observed\n", "no rows"),
        ("name,x,y,observed\na,0.1,0.2,1\nb,0.3,0.4,2\nTotal,0.4,0.6,3", "line 4, .Total., sums"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_file_that_is_refused(shared_path, data, message):
    with pytest.raises(InputError, match=message):
        read(shared_path, data)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('file = "a.csv"', "line 2 of .* has no noise"),
        ('file = "b.csv"', "b.csv: No such file"),
        ("a = { point = [0, 0], observed = 1 }", r"observations\.a\.noise"),
        ("a = { observed = 1, noise = 1 }", r"observations\.a: say what"),
        ('a = { point = [0, 0], observed = 1, noise = "k" }', r"observations\.a\.noise"),
        ("a = 3", r"observations\.a: give a table"),
        ("noise = 0", "above zero"),
        ("", "there is none"),
    ],
)
def test_a_section_that_is_refused(shared_path, section, message):
    with pytest.raises(InputError, match=message):
        read(shared_path, CLEAN, section)
