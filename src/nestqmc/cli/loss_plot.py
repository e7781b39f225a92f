"""Draw a book's loss: the whole of its distribution, and its tail."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import nestqmc as nq
from nestqmc import _text
from nestqmc.cli import book_summary, common
from nestqmc.cli.digits import with_error
from nestqmc.distributions import LossDistribution
from nestqmc.models import Model
from nestqmc.models.book.model import sure_loss
from nestqmc.multilevel.budget import LEAST_BUDGET

# The plot's own run takes this share of --max-cost on top, or else this multiple of what the
# figures cost, and at most what draws a thin band.
_SHARE, _MULTIPLE, _MOST_COST = 0.25, 2, 2**16
# On the normal scale: the curve reaches this far, or half a deviation past the farthest figure.
# The tail begins at the second number, and each view has the last number of quantiles.
_REACH, _TAIL, _QUANTILES = 3.1, 1.25, 12
# Colours that the colour-blind can tell apart, and dashes, for the figures in turn.
_STYLES = (("#D55E00", "-"), ("#000000", "--"), ("#009E73", ":"), ("#CC79A7", "-."))


def draw(
    path: Path,
    model: Model,
    facts: Mapping[str, Any],
    figures: Mapping[str, tuple[Any, nq.Result]],
    max_cost: float | None,
    options: dict[str, Any],
) -> None:
    """Estimate the distribution, and save its plot with a line at each figure."""
    reach = max(
        [_REACH, *(ndtri(x.level) + 0.5 for x, _ in figures.values() if hasattr(x, "level"))]
    )
    bulk, tail = (np.linspace(*ends, _QUANTILES) for ends in ((-_REACH, _TAIL), (_TAIL, reach)))
    levels = ndtr(np.r_[bulk[:-1], tail])
    if (sure := sure_loss(model)) is None:
        spent = max(result.cost for _, result in figures.values())
        wanted = _SHARE * max_cost if max_cost else _MULTIPLE * spent
        cost = np.clip(wanted, LEAST_BUDGET, _MOST_COST)
        losses = nq.loss_distribution(model, levels, max_cost=cost, **options)
    else:
        losses = LossDistribution(levels, *np.full((3, len(levels)), sure), ())  # type: ignore[call-arg, arg-type]
    with common.figure(path, columns=2, width=5.4) as (whole, far):
        nq.plots.exceedance(losses, ax=whole).set_title("Whole distribution")
        nq.plots.exceedance(_last(losses, _QUANTILES), ax=far).set_title("Tail")
        for k, (name, (quantity, result)) in enumerate(figures.items()):
            loss = quantity.threshold if isinstance(quantity, nq.Probability) else result.value
            colour, dashes = _STYLES[k % len(_STYLES)]
            label = f"{name}: {with_error(result.value, result.rmse, digits=1)}"
            for ax in (whole, far) if math.isfinite(loss) else ():
                ax.axvline(loss, color=colour, linestyle=dashes, label=label)
        whole.legend(fontsize="small")
        far.get_legend().remove()
        far.set_yticks([x for x in _ticks() if 1 - levels[-1] <= x <= 1 - ndtr(_TAIL)])
        for ax in (whole, far):
            ax.ticklabel_format(axis="x", useOffset=False)
        # A name may hold dollar signs, which would be read as mathematics.
        whole.figure.suptitle(_title(facts), parse_math=False)


def _last(losses: LossDistribution, count: int) -> LossDistribution:
    fields = ("levels", "losses", "low", "high")
    return replace(losses, **{name: getattr(losses, name)[-count:] for name in fields})


def _ticks() -> list[float]:
    return [digit / 10**power for power in range(1, 12) for digit in (1, 3)]


def _title(facts: Mapping[str, Any]) -> str:
    since = f" from {facts['date']}" if facts["date"] else ""
    name = _text.printable(Path(facts["path"]).name)
    return f"Loss of {name} over {book_summary.days(facts['horizon'])}{since}"
