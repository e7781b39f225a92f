import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import qmcpy
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from nestqmc import _text
from nestqmc.samplers import DigitalNet, Lattice, directions, read_sampler

pytestmark = pytest.mark.filterwarnings("error:.*may be cut off")

with np.load(Path(scipy.stats.__file__).with_name("_sobol_direction_numbers.npz")) as bundle:
    POLYNOMIALS, INITIAL = bundle["poly"], bundle["vinit"]
COLUMNS = np.load(next(Path(qmcpy.__file__).parent.rglob("joe_kuo.6.1024.npy")))
VECTOR = qmcpy.Lattice(50, seed=0).gen_vec[0].tolist()


def joined(lines):
    return "".join(f"{line}\n" for line in lines)


def spaced(numbers):
    return " ".join(map(str, numbers))


def sobol(dim, title="d       s       a       m_i     ", polynomials=True):
    lines = [title]
    for d, polynomial in enumerate(POLYNOMIALS[1:dim].tolist(), 2):
        s = polynomial.bit_length() - 1
        start = [d, s, (polynomial - 2**s) // 2] if polynomials else []
        lines.append(spaced(start + INITIAL[d - 1, :s].tolist()))
    return joined(lines)


def dnet(dim, title="# dnet", columns=32, digits=32, size=None):
    # Ones beyond the 32nd digit show whether they are dropped or rounded.
    tail = 2 ** max(digits - 32, 0) - 1
    body = [[c << digits >> 32 | tail for c in row] for row in COLUMNS[:dim, :columns].tolist()]
    header = [title, "2 # base", f"{dim} # dim", size or columns, digits, "# matrices"]
    return joined(header + [spaced(row) for row in body])


def lattice(dim, title="# lattice"):
    return joined([title, f"{dim} # dim", f"{2**20} # 2^20", "# vector", *VECTOR[:dim]])


SAMPLES = {
    "dnet": dnet(4, columns=6, digits=8),
    "lattice": lattice(4),
    "joe-kuo": sobol(8),
    "sobol": sobol(8, "# sobol", polynomials=False),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("published") / "points.txt"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sampler(path, **options)

    return read


def bundled_net(dim, columns=30):
    shifts = np.arange(31, -1, -1, dtype=COLUMNS.dtype)[:, None]
    return DigitalNet(COLUMNS[:dim, None, :columns] >> shifts & 1)


@pytest.mark.parametrize(
    "text",
    [
        sobol(40),
        sobol(40, "# soboljk"),
        sobol(40, ""),
        sobol(40, "# sobol", polynomials=False),
        sobol(40, "", polynomials=False),
        dnet(40),
    ],
    ids=["joe-kuo", "soboljk", "bare soboljk", "sobol", "bare sobol", "dnet"],
)
def test_plain_points_are_scipys(read, text):
    index = np.arange(256)
    points = read(text, scramble=None).uniform(1, 256, 40)[0]
    expected = scipy.stats.qmc.Sobol(40, scramble=False).random(256)
    np.testing.assert_array_equal(points[index ^ index >> 1], expected)


def test_every_column_of_the_recurrence_is_qmcpys(read):
    assert read(sobol(1024)) == bundled_net(1024)
    assert read(sobol(1024, "# sobol", polynomials=False)) == bundled_net(1024)


def test_all_of_joe_and_kuos_dimensions(read):
    net = read(sobol(21201), scramble=None)
    assert net.max_dim == 21201
    expected = scipy.stats.qmc.Sobol(21201, scramble=False).random(4)
    np.testing.assert_array_equal(net.uniform(1, 4, 21201)[0, [0, 1, 3, 2]], expected)


@pytest.mark.parametrize("title", ["# dnet", "# dnetup", "\n#DNET", "", "# Sobol points"])
def test_a_nets_title_may_vary(read, title):
    assert read(dnet(5, title)) == bundled_net(5)


@pytest.mark.parametrize(
    ("columns", "digits", "size"),
    [(32, 32, 2**32), (32, 53, 2**32), (32, 64, 32), (30, 30, 2**30), (5, 31, 32), (1, 96, 1)],
)
def test_a_nets_header_gives_columns_or_points(read, columns, digits, size):
    assert read(dnet(5, "# dnet", columns, digits, size)) == bundled_net(5, min(columns, 30))


@pytest.mark.parametrize("title", ["# lattice", "\n# lattice", "", "# From a search"])
def test_lattice_points_are_qmcpys(read, title):
    sampler = read(lattice(50, title))
    assert sampler == Lattice(VECTOR, max_points=2**20)
    points = sampler.uniform(1, 64, 50, seed=0)[0]
    expected = qmcpy.Lattice(50, randomize=False).gen_samples(64, warn=False)
    np.testing.assert_array_equal((points - points[0]) % 1, expected)


def test_options_reach_the_sampler(read):
    assert read(dnet(6), order=2).max_dim == 3
    assert read(lattice(3), tent=True, max_points=8) == Lattice(VECTOR[:3], tent=True, max_points=8)
    assert read("2\n16\n1\n7\n") == Lattice([1, 7], max_points=16)
    with pytest.raises(ValueError, match="max_points is 32, past the limit of 16"):
        read("2\n16\n1\n7\n", max_points=32)


@pytest.mark.parametrize("name", SAMPLES)
def test_what_editors_do_changes_nothing(read, name):
    text = SAMPLES[name]
    expected = read(text)
    for saved in (
        text.encode("utf-8-sig"),
        text.replace("\n", "\r\n").encode("utf-16"),
        text.encode("utf-16-be"),
        ("# Montréal\n" + text).encode("cp1252"),
        text.replace("\n", "\r"),
        text.replace(" ", "\t"),
        text.replace(" ", "\xa0\u200b"),
        text.replace("\n", " \n\n  "),
        text.replace("\n", " # 7\n"),
    ):
        assert read(saved) == expected


@pytest.mark.parametrize(
    ("name", "line", "text", "blamed", "reason"),
    [
        ("dnet", 1, "# plattice", 1, "polynomial lattice rule"),
        ("dnet", 1, "# lmscramble, 31 digits", 1, "not a point set"),
        ("dnet", 2, "3", 2, "not base 3"),
        ("dnet", 3, "0", 3, "dimensions must be at least 1"),
        ("dnet", 3, "1000000000000", 3, "past the limit of 131072"),
        ("dnet", 3, "5", 10, "ends after 4 of the 5 dimensions that line 3"),
        ("dnet", 3, "3", 10, "goes on to 4 rows, past the 3 dimensions"),
        ("dnet", 3, "4 6", 3, "dimensions alone, not 2 numbers"),
        ("dnet", 4, "7", 7, "6 columns, but line 4 gives 7"),
        ("dnet", 5, "5", 5, "too few for matrices of 6 columns"),
        ("dnet", 5, "9", 5, "every point would lie below 1/2"),
        ("dnet", 5, "1000000000000", 5, "past the limit of 256"),
        ("dnet", 8, "256 1 1 1 1 1", 8, "256 has more than the 8 binary digits"),
        ("dnet", 10, "128 64", 10, "expected 6 columns, not 2"),
        ("lattice", 3, "1021", 3, "power of two, not 1021"),
        ("lattice", 3, str(2**33), 3, "past the limit"),
        ("lattice", 4, "3", 8, "goes on to 5 rows"),
        ("lattice", 6, "", 8, "ends after 3 of the 4"),
        ("lattice", 6, "10", 6, "must be odd"),
        ("lattice", 6, "1048577", 6, "below the 1048576 points"),
        ("lattice", 6, "182 667", 6, "alone, not 2 numbers"),
        ("lattice", 6, "-3", 6, "plain digits, not '-3'"),
        ("lattice", 6, "1_1", 6, "plain digits"),
        ("lattice", 6, "1.83E+05", 6, "plain digits"),
        ("lattice", 6, "1²", 6, "plain digits"),
        ("lattice", 6, "\x1b[2J\u202e", 6, r"not '\x1b[2J\u202e'"),
        ("lattice", 6, "1\0", 6, "binary data"),
        pytest.param("lattice", 6, "1" * 5000, 6, "more than 78 figures", id="long number"),
        pytest.param("lattice", 6, "1 " * 5000, 6, "longer than the limit", id="long line"),
        ("lattice", 9, "end", 9, "not 'end'"),
        ("joe-kuo", 2, "1 1 0 1", 2, "dimension 1 is left out"),
        ("joe-kuo", 4, "", 5, "expected dimension 4, not 5"),
        ("joe-kuo", 4, "4 0 0 1", 4, "degree must be from 1 to 30"),
        ("joe-kuo", 4, "4 1000000000000 0 1", 4, "degree must be from 1 to 30"),
        ("joe-kuo", 4, "4 3 4 1 3 1", 4, "degree 3 must be below 4, not 4"),
        ("joe-kuo", 4, "4 3 3 1 3 1", 4, "not primitive"),
        # Irreducible, but x has the order 5.
        ("joe-kuo", 6, "6 4 7 1 1 3 3", 6, "not primitive"),
        ("joe-kuo", 5, "5 3 1 1 1 1", 5, "same as on line 4"),
        ("joe-kuo", 4, "4 3 1 1 2 1", 4, "number 2 must be odd and below 4, not 2"),
        ("joe-kuo", 4, "4 3 1 1 3 9", 4, "number 3 must be odd and below 8, not 9"),
        ("joe-kuo", 8, "8 5 2 1 1", 8, "degree 5 takes as many direction numbers, not 2"),
        ("joe-kuo", 8, "8 5", 8, "expected a dimension, a degree"),
        ("sobol", 3, "", 4, "degree 2 takes as many direction numbers, not 3"),
    ],
)
def test_an_error_names_the_line(read, name, line, text, blamed, reason):
    lines = SAMPLES[name].split("\n")
    lines[line - 1] = text
    with pytest.raises(ValueError, match=rf"points\.txt, line {blamed}: .*{re.escape(reason)}"):
        read(joined(lines))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("# dnet\n", "holds no numbers"),
        ("# dnet\n2\n4\n", "line 3: the file ends within its header"),
        ("d s a m_i\n", "line 1: the file ends before"),
        ("1 1\n2 5\n3 13\n", "line 1: a numbered generating vector"),
        ("\n2\n1\n2\n3 1\n", "line 2: cannot tell the format"),
        ("<html>\n", "line 1: expected a whole number"),
        # A polynomial lattice that does not say so.
        ("2\n2\n3\n11\n1\n3\n", "line 5: the file goes on"),
        pytest.param(gzip.compress(b"1\n", mtime=0), "not text", id="archive"),
        pytest.param("\n" * 2**20, "limit of 524288 lines", id="many lines"),
    ],
)
def test_other_files_are_refused(read, content, reason):
    with pytest.raises(ValueError, match=rf"points\.txt.*{reason}"):
        read(content)


def test_limits_on_size(read, monkeypatch):
    monkeypatch.setattr(directions, "MAX_DIM", 8)
    assert read(sobol(8)).max_dim == 8
    with pytest.raises(ValueError, match="line 9: this is past the limit of 8 dimensions"):
        read(sobol(9))
    monkeypatch.setattr(_text, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(sobol(8))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_cut_within_the_last_line_is_never_silent(read, name):
    text = SAMPLES[name].rstrip()
    for end in range(text.rindex("\n") + 2, len(text)):
        with pytest.raises((ValueError, RuntimeWarning), match=f"line {text.count(chr(10)) + 1}:"):
            read(text[:end])


def test_a_last_line_needs_no_end(read):
    assert read("2\n16\n1\n7").vector == (1, 7)
    assert read(dnet(1).rstrip()) == bundled_net(1)
    with pytest.warns(RuntimeWarning, match="line 4: the file stops at 7"):
        assert read("2\n128\n1\n7").vector == (1, 7)


PIECES = st.binary(max_size=3) | st.text("0123456789 \n#-\x1b\x9b", max_size=14).map(str.encode)


@settings(max_examples=80)
@given(
    st.sampled_from(list(SAMPLES)),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 20), PIECES), min_size=1, max_size=3),
)
def test_damage_gives_a_sampler_or_a_clear_error(read, name, edits):
    data = SAMPLES[name].encode()
    for position, length, piece in edits:
        start = position % (len(data) + 1)
        data = data[:start] + piece + data[start + length :]
    message = None
    with warnings.catch_warnings(action="ignore"):
        try:
            sampler = read(data)
        except ValueError as error:
            message = str(error)
    if message is None:
        points = sampler.uniform(1, 2, sampler.max_dim, seed=0)
        assert ((points > 0) & (points < 1)).all()
    else:
        assert re.search(r"points\.txt(, line \d+: | is not text| holds no numbers)", message)
        assert message.isprintable()
