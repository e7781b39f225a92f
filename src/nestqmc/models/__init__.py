"""Ready-made problems."""

from nestqmc.models.base import Model
from nestqmc.models.paper import call_portfolio, single_put
from nestqmc.models.textbook import gaussian, giles_haji_ali

__all__ = ["Model", "call_portfolio", "gaussian", "giles_haji_ali", "single_put"]
