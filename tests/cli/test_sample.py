"""``goafem sample``, and the CSV files that it reads."""

import csv
import io
import os
import resource
import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from scipy import stats

import goafem_dolfinx as goafem
from goafem_dolfinx.cli.main import main
from goafem_dolfinx.cli.parameter_table import read_parameters
from goafem_dolfinx.results.inputs import Inputs
from tests.support.closed_form import coefficient, solved

COMM = MPI.COMM_WORLD
# The solution of -Δu = 1 on the unit square, from its Fourier series: its integral and its peak.
TORSION, PEAK = 0.0351442537, 0.0736713533


@pytest.fixture
def sample(shared_path, capsys):
    """Runs the command on a stored result; gives its status, its output and its messages."""
    solved().write(shared_path / "run", fields=False)

    def run(*words):
        status = main(["sample", str(shared_path / "run"), *map(str, words)])
        return status, *COMM.bcast(tuple(capsys.readouterr()))

    return run


def columns(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))


def test_given_parameters_and_points(sample):
    points = ["--point", 0.5, 0.5, "--point", "1,0.3", "--point", 0.31, 0.77]
    status, text, _ = sample("--at", "-5e-1", 0.25, "--at", 1, "--at", "-1,0.5", *points)
    y, table = np.array([[-0.5, 0.25], [1, 0], [-1, 0.5]]), columns(text)
    assert status == 0 and list(table)[:5] == ["y1", "y2", "q", "u(0.5 0.5)", "u(1 0.3)"]
    assert np.array_equal([table["y1"], table["y2"]], y.T)
    assert table["q"] == pytest.approx(TORSION / coefficient(y), rel=1e-2)
    assert table["u(0.5 0.5)"] == pytest.approx(PEAK / coefficient(y), rel=1e-2)
    assert table["u(1 0.3)"] == pytest.approx(0, abs=1e-15)
    i, j = np.meshgrid(*[np.pi * np.arange(1.0, 200, 2)] * 2)
    series = np.sum(16 * np.sin(0.31 * i) * np.sin(0.77 * j) / (i * j * (i**2 + j**2)))
    assert table["u(0.31 0.77)"] == pytest.approx(series / coefficient(y), rel=1e-2)


def test_random_samples_follow_the_distributions_and_the_seed(sample, shared_path):
    text = sample("-n", 5000)[1]
    assert stats.kstest(columns(text)["y1"], stats.uniform(-1, 2).cdf).pvalue > 0.01
    assert stats.kstest(columns(text)["y2"], stats.beta(2, 4, -1, 2).cdf).pvalue > 0.01
    first = columns(text)["y2"][:3].tolist()
    assert columns(sample("-n", 3)[1])["y2"].tolist() == first
    assert columns(sample("-n", 3, "--seed", 1)[1])["y2"].tolist() != first

    file = shared_path / "samples.csv"
    assert sample("-n", "5e3", "-o", file)[:2] == (0, "")
    assert sample("-o", file)[0] == 2
    assert file.read_text() == text == sample("--from", file)[1]


def test_bad_input_is_named(sample, shared_path):
    for words, message in [
        (["--at", 1.5], "from -1 to 1"),
        (["--at", 0, 0, 0], "has 2 parameter"),
        (["--at", "nan"], "give numbers"),
        (["-n", 0], "--samples"),
        (["--at", "y1=0,5"], "'y1=0,5' has a comma in its value. Write numbers without a decimal"),
        (["--at", "y2=0,y1=-0,5e-1"], "'y1=-0,5e-1' has a comma"),
        (["--at", "y1=0,5,y2=0"], "'y1=0,5' has a comma"),
        (["--at", "y1=0", "0.5"], "every value by name"),
        (["--at", "0,5"], "decimal comma"),
        (["--at", "0,1", "0,1"], "0,1 could be one number or two"),
        (["--point", "0,5", "0,5"], "decimal comma"),
        (["--point", 2, 2], "outside the domain"),
        (["--point", 0.5], "2 coordinates"),
        (["--from", shared_path / "none.csv"], "none.csv"),
        (["-o", shared_path / "no/folder.csv"], "cannot write"),
    ]:
        status, text, errors = sample(*words)
        assert (status, text) == (2, "") and message in errors


@pytest.mark.parametrize(
    "data",
    [
        b"y1,y2\n0.5,-0.25\n1,0\n",
        b"0.5, -0.25\n1, 0",
        b"# y1 y2\n5.0e-01  -2.5e-01\n 1 0\n",
        b"sep=;\r\nY2;Name;y_1\r\n-0,25;M\xfcller;0,5\r\n;;\r\n0;b;1\r\n",
        b'Scenarios; dry, wet\n\n,y1,y2\n0,"0,5","-0,25"\n1,1,0,\n',
        "y1\ty2\r+.5\t−0.25\r1\t0\r".encode("utf-16"),
    ],
)
def test_tables_as_people_save_them(data, tmp_path):
    (tmp_path / "y.csv").write_bytes(data)
    assert read_parameters(tmp_path / "y.csv")[0].tolist() == [[0.5, -0.25], [1, 0]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "no values"),
        (b"y1\n0,5\n", "line 2 has more cells"),
        (b"y1,y2\n0.5\n", "line 2, y2"),
        (b"y1,y2\n\n0.5,2\n", "line 3, y2"),
        (b"y1,y2\n#DIV/0!,0\n0,0\n", "line 2, y1"),
        (b"y0,y1\n0,0\n", "from y1"),
        (b"y1,y1\n0,0\n", "once"),
        (b"clay,sand\n0,0\n", "Name the columns"),
        (b"0,1\n1,-1\n", "line 1 could be a sample"),
        (b"0,0.5\n1,0.5\n2,0.5\n", "line 3, y1"),
        (b'"","V1"\n"1",0.5\n', "Name the columns"),
        (b"PK\x03\x04", "workbook"),
        (b"case,y1\na,0.25\nb,0.5\nTotal,0.75\n", "line 4, 'Total', sums the rows"),
    ],
)
def test_unclear_tables_are_refused(data, message, tmp_path):
    (tmp_path / "y.csv").write_bytes(data)
    with pytest.raises(goafem.InputError, match=message):
        read_parameters(tmp_path / "y.csv")


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n0.5,-0.25\n1.0,0.0\n",
        "0,1\n0.5,-0.25\n0,1\n1.0,0.0\n",
        ",0,1\n0,0.5,-0.25\n1,1.0,0.0\n",
        "Unnamed: 0,0,1\n7,0.5,-0.25\n3,1,0\n",
        '"0";"1"\n0,5;-0,25\n1,0;0,0\n',
        "\t0\t1\na\t0.5\t-0.25\nb\t1.0\t0.0\n",
        "     0     1\n0  0.5 -0.25\n1  1.0  0.00\n",
        "1,2\n0.5,-0.25\n1,0\n",
    ],
)
def test_a_header_of_numbers_is_no_sample(text, tmp_path):
    (tmp_path / "y.csv").write_text(text)
    y, notes = read_parameters(tmp_path / "y.csv")
    assert y.tolist() == [[0.5, -0.25], [1, 0]] and "line 1 is taken for a header" in notes[0]


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("0\n0.5\n", [[0.5]], "taken for a header"),
        ("0.0,1.0\n0.5,0.25\n", [[0, 1], [0.5, 0.25]], None),
        ("0,1\n", [[0, 1]], None),
        ("0,1\n0.5,0\n1,0.5\n", [[0, 1], [0.5, 0], [1, 0.5]], "taken for a sample"),
        ("1,0\n0.5,0.25\n", [[1, 0], [0.5, 0.25]], "taken for a sample"),
        ("0,0.5\n1,0.25\n", [[0, 0.5], [1, 0.25]], "not for an index"),
        ("0.5,0.5\ny1,y2\n1,0\n", [[1, 0]], "above the header"),
    ],
)
def test_what_could_be_read_in_two_ways_is_noted(text, expected, note, tmp_path):
    (tmp_path / "y.csv").write_text(text)
    y, notes = read_parameters(tmp_path / "y.csv")
    assert y.tolist() == expected and (note in notes[0] if note else not notes)


def test_a_full_disk_leaves_the_old_file(sample, shared_path):
    old, link, new = (shared_path / name for name in ("old.csv", "link.csv", "new.csv"))
    assert sample("-n", 3, "-o", old)[0] == 0
    if COMM.rank == 0:
        old.chmod(0o640)
        link.symlink_to(old)
    COMM.barrier()
    before, limits = old.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        failed = [sample("-o", file, "--overwrite") for file in (old, link, new)]
        template = main(["init", str(shared_path / "problem")])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [status for status, _, _ in failed] == [1, 1, 1] and "old.csv" in failed[0][2]
    assert template == 2 and old.read_bytes() == before
    assert sorted(os.listdir(shared_path)) == ["link.csv", "old.csv", "run"]

    assert sample("--from", old, "--point", 0.5, 0.5, "-o", link, "--overwrite")[0] == 0
    assert link.is_symlink() and old.stat().st_mode & 0o777 == 0o640
    assert len(columns(old.read_text())["u(0.5 0.5)"]) == 3


def test_a_pipe_is_written_to_and_not_replaced(sample, shared_path):
    pipe = shared_path / "pipe"
    if COMM.rank == 0:
        os.mkfifo(pipe)
    COMM.barrier()
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert sample("-n", 2, "-o", pipe, "--overwrite")[0] == 0 and pipe.is_fifo()
        assert COMM.rank > 0 or len(columns(reader.read())["q"]) == 2


@pytest.mark.acceptance
def test_memory_grows_only_by_the_values_of_a_table(sample, shared_path):
    def peak(rows):
        table = shared_path / f"{rows}.csv"
        sample("-n", rows, "-o", table)
        tracemalloc.start()
        try:
            assert sample("--from", table, "-o", shared_path / f"{rows}-again.csv")[0] == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(40_000) - peak(20_000) < 20_000 * 60  # A row has 16 bytes as numbers, 60 as text.


WIDE = Inputs({name: goafem.Parameter("normal", mean=0, std=1e4) for name in "kh"}, count=2)


def read(folder, text, encoding="utf-8"):
    (folder / "y.csv").write_bytes(text.encode(encoding))
    return read_parameters(folder / "y.csv", WIDE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('k\n"1,200"\n1.5\n', r"mixed.*'1,200' \(line 2, k\) beside '1.5' \(line 3, k\)"),
        ("k;h\n1.200;1,5\n", r"mixed.*'1.200' \(line 2, k\) beside '1,5' \(line 2, h\)"),
        ("1.200;3\n4;1,5\n", "mixed"),
        ("k\th\n1,200\t1.500\n", "mixed"),
        ("k;h\n1,200;1,200.5\n", "mixed"),
        ("k;h\n1.200;1.200.000\n", "mixed"),
        ("k;depth\n1.200;1,5\n", r"mixed.*'1,5' \(line 2, depth\)"),
        pytest.param("k\n" + "1.5\n" * 2500 + '"1,200"\n', "mixed.*line 2502", id="late"),
        ('k,h\n"1,200",3\n', "could be 1.2 or 1200"),
        ("k;h\n-1.200;3\n", "could be -1.2 or -1200"),
        ("k;h\n1,200;3\n950;4\n", "could be 1.2 or 1200"),
        ("k\n1.200\n950\n", "could be 1.2 or 1200"),
        ("k,h\n1,200,3\n", "thousands"),
        ("k;h\n1,20,0;3\n", "line 2, k"),
    ],
)
def test_signs_that_may_separate_thousands_are_refused(text, message, tmp_path):
    with pytest.raises(goafem.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "expected", "is_noted"),
    [
        ("k,h\n1.200,950\n12,3\n", [[1.2, 950], [12, 3]], False),
        ("k;h\n1.200;0.500\n", [[1.2, 0.5]], False),
        ('k,h\n"1,200","1,5"\n', [[1.2, 1.5]], False),
        ("k;h;depth\n1.200;3;2.5\n", [[1.2, 3]], False),
        ("k;h;section\n1,5;3;2.1\n", [[1.5, 3]], False),
        ('k,h\n"1,200.5","-2,000,000"\n', [[1200.5, -2e6]], False),
        ("k;h\n1.200,5;1\u202f200\n", [[1200.5, 1200]], False),
        ("k;h\n1'200.5;0.5\n", [[1200.5, 0.5]], False),
        ("k;h\n1,200;2,500\n", [[1.2, 2.5]], True),
        ("k\th\n1.200\t2.500\n", [[1.2, 2.5]], True),
    ],
)
def test_signs_that_the_table_explains_are_read(text, expected, is_noted, tmp_path):
    y, notes = read(tmp_path, text)
    assert y.tolist() == expected and any("not for 1200" in note for note in notes) == is_noted


@pytest.mark.parametrize(("encoding", "end"), [("cp1252", "\r\n"), ("utf-16", "\n")])
def test_a_table_of_many_blocks(encoding, end, tmp_path):
    rows = ["k;h;site", *(f"{n},5;{-n};{'Müller' * 70}" for n in range(3000))]
    y, _ = read(tmp_path, end.join(rows), encoding)
    assert y.tolist() == [[n + 0.5, -n] for n in range(3000)]
    with pytest.raises(goafem.InputError, match="line 3002, h"):
        read(tmp_path, end.join([*rows, "1;x"]), encoding)


def test_the_case_of_a_unit_matters_only_for_milli_and_mega(tmp_path):
    inputs = Inputs({"k": goafem.Parameter("normal", mean=0, std=1, unit="mW/m²")}, count=1)
    (tmp_path / "y.csv").write_text("K [mw/M2]\n2\n")
    assert read_parameters(tmp_path / "y.csv", inputs)[0].tolist() == [[2]]
    (tmp_path / "y.csv").write_text("K [MW/M2]\n2\n")
    with pytest.raises(goafem.InputError, match="not in the unit"):
        read_parameters(tmp_path / "y.csv", inputs)
