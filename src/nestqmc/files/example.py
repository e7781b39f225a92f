"""A mixed book of invented assets, of any size."""

import csv
import io
from pathlib import Path

import numpy as np

from nestqmc import storage

_SETTINGS = """\
horizon = 0.04               # years: ten trading days
rate = 0.02                  # risk-free, continuously compounded
assets = "assets.csv"
correlation = "corr.csv"     # or one number for all pairs
positions = "positions.csv"
"""
_MIX = (
    *("stock", "call", "put", "call", "put", "forward", "digital_call", "asian_call", "put"),
    *("basket_call", "call", "put", "down_and_out_call", "stock", "call", "worst_of_put"),
    *("asian_put", "best_of_call", "up_and_in_put", "call"),
)
_SECTORS = ("BANK", "TECH", "ENERGY", "HEALTH")


def write_example(folder: Path, assets: int = 8, positions: int = 40) -> Path:
    """Write a book and return its TOML file. Nothing is overwritten."""
    rng = np.random.default_rng(0)
    sector = np.arange(assets) % len(_SECTORS)
    names = [f"{_SECTORS[s]}{i // len(_SECTORS) + 1}" for i, s in enumerate(sector)]
    spots = rng.uniform(30, 200, assets).round(2)
    rates = rng.uniform([0.15, 0.03, 0], [0.45, 0.09, 0.03], (assets, 3)).round(3)
    matrix = np.where(np.eye(assets), 1, np.where(sector[:, None] == sector, 0.65, 0.35))
    files = {
        "book.toml": _SETTINGS,
        "assets.csv": _csv(
            ["name", "spot", "volatility", "drift", "dividend"],
            [[name, spot, *row] for name, spot, row in zip(names, spots, rates, strict=True)],
        ),
        "corr.csv": _csv(
            ["", *names], [[name, *row] for name, row in zip(names, matrix, strict=True)]
        ),
        "positions.csv": _csv(
            [
                "instrument",
                "underlying",
                "quantity",
                "strike",
                "maturity",
                "barrier",
                "fixings",
                "weights",
            ],
            [_position(_MIX[i % len(_MIX)], names, spots, rng) for i in range(positions)],
        ),
    }
    if taken := [name for name in files if (folder / name).exists()]:
        raise ValueError(f"{folder} already holds {', '.join(taken)}; choose another folder")
    storage.writable_folder(folder)
    for name, text in files.items():
        storage.write_atomically(folder / name, text)
    return folder / "book.toml"


def _position(
    instrument: str, names: list[str], spots: np.ndarray, rng: np.random.Generator
) -> list[object]:
    several = instrument.startswith(("basket", "best", "worst"))
    picks = rng.choice(len(names), min(3, len(names)) if several else 1, replace=False)
    spot = 100.0 if several else spots[picks[0]]
    quantity = int(rng.integers(1, 11)) * (10 if rng.random() < 0.6 else -10)
    row: list[object] = [instrument, "|".join(names[i] for i in picks)]
    if instrument == "stock":
        return [*row, quantity, "", "", "", "", ""]
    months = int(rng.choice([1, 3, 6, 12]))
    barrier = {"down": round(0.8 * spot), "up": round(1.1 * spot)}.get(instrument.split("_")[0], "")
    fixings = max(months, 4) if barrier or instrument.startswith("asian") else ""
    # Each underlying is rebased to 100.
    share = 100 / (len(picks) if instrument.startswith("basket") else 1)
    weights = "|".join(f"{share / spots[i]:.4f}" for i in picks) if several else ""
    quantity *= 10 if instrument.startswith("digital") else 1
    strike = round(spot * rng.uniform(0.9, 1.1))
    return [*row, quantity, strike, round(months / 12, 4), barrier, fixings, weights]


def _csv(header: list[str], rows: list[list[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()
