"""Ready-made problems."""

from nestqmc.models.base import Model
from nestqmc.models.book.instruments import Asset, Position
from nestqmc.models.book.portfolio import portfolio
from nestqmc.models.paper import call_portfolio, single_put
from nestqmc.models.textbook import gaussian, giles_haji_ali

__all__ = [
    "Asset",
    "Model",
    "Position",
    "call_portfolio",
    "gaussian",
    "giles_haji_ali",
    "portfolio",
    "single_put",
]
