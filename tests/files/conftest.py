import pytest

from nestqmc.files.book import read_book

ASSETS = """\
name,spot,volatility,drift
AAA,100,0.3,0.05
BBB,50,0.25,0.05
CL,80,0.2,0.05
NA,20,0.2,0.05
CASH,60,0.2,0.05
TOTAL,55,0.2,0.05
"""


@pytest.fixture
def read(tmp_path):
    """Return a function that writes a book and reads it. A key that is None is left out."""

    def write_and_read(table="symbol,quantity\nAAA,1\nBBB,1\n", *, files=(), more="", **keys):
        files = {"positions.csv": table, "assets.csv": ASSETS, **dict(files)}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, "utf-8")
        keys = {
            "date": "2026-12-18",
            "horizon": 0.04,
            "rate": 0.02,
            "assets": '"assets.csv"',
            "correlation": 0.4,
            "positions": '"positions.csv"',
        } | keys
        lines = [f"{key} = {value}\n" for key, value in keys.items() if value is not None]
        (tmp_path / "book.toml").write_text("".join(lines) + more, "utf-8")
        return read_book(tmp_path / "book.toml")

    return write_and_read
