import re

import pytest

import nestqmc as nq
from nestqmc.models import Asset, Position, portfolio

FILES = {
    "book.toml": """\
horizon = 0.04
rate = 0.02
assets = "assets.csv"
correlation = "corr.csv"
positions = "positions.csv"
""",
    "assets.csv": """\
name,spot,volatility,drift
NA,100.5,0.2,0.07
Nestlé,1250,0.35,0.05
C,20,0.3,0
""",
    "corr.csv": """\
,NA,Nestlé,C
NA,1,0.5,0.25
Nestlé,0.5,1,-0.1
C,0.25,-0.1,1
""",
    "positions.csv": """\
instrument,underlying,quantity,strike,maturity,fixings
stock,C,1000,,,
call,NA,-10,95,0.5,
asian_put,Nestlé,2,1200,1,12
best_of_call,NA|C,1,100,1,
""",
}
EXPECTED = portfolio(
    [
        Asset("NA", 100.5, 0.2, 0.07),
        Asset("Nestlé", 1250.0, 0.35, 0.05),
        Asset("C", 20.0, 0.3, 0.0),
    ],
    [
        Position("stock", "C", 1000.0),
        Position("call", "NA", -10.0, 95.0, 0.5),
        Position("asian_put", "Nestlé", 2.0, 1200.0, 1.0, fixings=12),
        Position("best_of_call", ("NA", "C"), 1.0, 100.0, 1.0),
    ],
    correlation=[[1, 0.5, 0.25], [0.5, 1, -0.1], [0.25, -0.1, 1]],
    horizon=0.04,
    rate=0.02,
)


def read(folder, change, only=".csv", encoding="utf-8"):
    for name, text in FILES.items():
        changed = change(text) if name.endswith(only) else text
        (folder / name).write_bytes(changed.encode(encoding))
    return nq.read_portfolio(folder / "book.toml")


def swap(old, new):
    return lambda text: text.replace(old, new)


def by_line(change):
    return lambda text: "\n".join(",".join(change(line.split(","))) for line in text.splitlines())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, swap("\n", "\r\n"), "", encoding).loss.digest == EXPECTED.loss.digest


@pytest.mark.parametrize(
    ("change", "only"),
    [
        (swap(",", "\t"), ".csv"),
        (lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","), ".csv"),
        (by_line(lambda cells: [f'"{cell.replace(".", ",")}"' for cell in cells]), ".csv"),
        (by_line(lambda cells: [f" {cell}\xa0" for cell in cells]), ".csv"),
        (by_line(lambda cells: cells[::-1]), ".csv"),
        (by_line(lambda cells: ["", *cells, "", ""]), ".csv"),
        (lambda text: "Risk desk, 2025; final\n\n" + text.replace("\n", "\n,,\n\n"), ".csv"),
        (
            lambda text: (
                text.replace("0.07", "7%").replace("0.35", "35 %").replace("1250", '"1,250.00"')
            ),
            ".csv",
        ),
        (
            lambda text: (
                text.replace("-10", "(10)").replace("1000", "1 000").replace("-0.1", "−0.1")
            ),
            ".csv",
        ),
        (lambda text: text.upper().replace("_", " "), "positions.csv"),
        (lambda text: "\n".join(text.lower().splitlines()[i] for i in (0, 3, 1, 2)), "corr.csv"),
        (lambda text: ",NA,Nestlé,C\nNA,1\nNestlé,0.500,1.000\nC,0.25,-0.1,1", "corr.csv"),
        (lambda text: text[1:], "corr.csv"),
        (swap("rate = 0.02", 'Rate = "2%"'), ".toml"),
    ],
)
def test_files_as_people_save_them(tmp_path, change, only):
    assert read(tmp_path, change, only).loss.digest == EXPECTED.loss.digest


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("positions.csv", "-10", "ten", "row 3, column quantity: 'ten' is not a number"),
        ("positions.csv", "-10", "nan", "row 3, column quantity"),
        ("positions.csv", "-10", "", "row 3, column quantity: the cell is empty"),
        (
            "positions.csv",
            "call,NA,",
            "call,NAA,",
            "row 3, column underlying: .* Did you mean 'NA'",
        ),
        (
            "positions.csv",
            "asian_put",
            "asain_put",
            "row 4, column instrument: .* mean 'asian_put'",
        ),
        ("positions.csv", ",95,", ",,", "row 3, column strike: a call needs its strike"),
        ("positions.csv", ",12\n", ",1e9\n", "row 4, column fixings: .* limit of 2048"),
        ("positions.csv", "maturity", "maturty", "row 1: .* Did you mean 'maturity'"),
        ("positions.csv", "fixings", "strike", "row 1: .* appears twice"),
        ("assets.csv", "100.5", "100,5", "row 2: there are 5 cells"),
        ("assets.csv", "0.35", "35", "row 3, column volatility: .* 35% is written 0.35"),
        ("assets.csv", "C,20", "na,20", "row 4, column name: 'na' is already on row 2"),
        ("assets.csv", FILES["assets.csv"], "", "no header row"),
        ("assets.csv", "C,20,0.3,0\n", "C,20,0.3,0\n" * 3000, "limit of 2048 rows"),
        ("corr.csv", "C,0.25,-0.1,1\n", "", "no row labelled C"),
        ("corr.csv", "\nC,", "\nNA,", "row 4: the label 'NA' is repeated"),
        ("corr.csv", "NA,1,0.5", "NA,1,x", "row 2, column Nestlé: 'x' is not a number"),
        ("corr.csv", "NA,1,0.5", "NA,1,0.4", "not symmetric"),
        (
            "corr.csv",
            FILES["corr.csv"],
            ",NA,Nestlé,C\nNA,1,.9,.9\nNestlé,.9,1,-.9\nC,.9,-.9,1",
            "semidefinite",
        ),
        ("book.toml", "horizon", "horizn", "Did you mean 'horizon'"),
        ("book.toml", "rate = 0.02\n", "", "rate is missing"),
        ("book.toml", "0.04", "0,04", "line 1"),
        ("book.toml", "0.04", "true", "horizon must be a number"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_file_row_column_and_cause(tmp_path, name, old, new, message):
    with pytest.raises(ValueError, match=f"{re.escape(name)}.*{message}"):
        read(tmp_path, swap(old, new), name)


def test_other_columns_are_ignored_aloud(tmp_path):
    with pytest.warns(UserWarning, match="ignoring the column desk"):
        model = read(tmp_path, by_line(lambda cells: [*cells, "desk"]), "positions.csv")
    assert model.loss.digest == EXPECTED.loss.digest
