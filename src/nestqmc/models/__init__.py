"""Ready-made problems."""

from nestqmc.models.base import Model
from nestqmc.models.book.instruments import Asset, Position
from nestqmc.models.book.portfolio import portfolio
from nestqmc.models.insurance import Vasicek, life_insurer
from nestqmc.models.paper import call_portfolio, single_put
from nestqmc.models.stepped.problem import from_paths
from nestqmc.models.textbook import gaussian, giles_haji_ali, put_on_call

__all__ = [
    "Asset",
    "Model",
    "Position",
    "Vasicek",
    "call_portfolio",
    "from_paths",
    "gaussian",
    "giles_haji_ali",
    "life_insurer",
    "portfolio",
    "put_on_call",
    "single_put",
]
