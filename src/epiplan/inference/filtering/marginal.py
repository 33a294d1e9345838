"""The marginal of one block of a posterior, small enough to send to a worker that plans that region."""

from dataclasses import dataclass, replace

import numpy as np

from epiplan.inference.filtering.belief import BlockGaussian
from epiplan.inference.filtering.kalman import FilterStep
from epiplan.inference.filtering.layout import FilterModel
from epiplan.inference.filtering.posterior import Posterior
from epiplan.model.graph import Array


@dataclass(frozen=True, eq=False)
class BlockPosterior:
    """`keys` names the variable at each place. `past` has the smoothed means and covariances at `cuts`."""

    keys: list[str]
    last: FilterStep
    cuts: Array
    past: tuple[Array, Array]


def marginal(posterior: Posterior, block: int) -> BlockPosterior:
    last, (means, covariances) = posterior.last, posterior.past
    mean, own = last.belief.mean[:, block, None], last.belief.covariance[:, block, None]
    belief, learned = BlockGaussian(mean, own, np.zeros((*mean.shape, 0))), last.hyperparameters.of_block(block)
    step = FilterStep(last.t, belief, belief, np.empty(0), learned, np.empty(0))
    return BlockPosterior(
        _keys(posterior.model, block), step, posterior.model.cuts, (means[:, block], covariances[:, block])
    )


def restored(model: FilterModel, part: BlockPosterior) -> Posterior:
    """The posterior of `model`, which has that one block only, and its variables in an order of its own."""
    order = [part.keys.index(key) for key in _keys(model, 0)]
    belief, (means, covariances) = part.last.belief, part.past
    belief = BlockGaussian(
        belief.mean[..., order], belief.own[..., order, :][..., order], belief.loading[..., order, :]
    )
    model.cuts = part.cuts
    return Posterior(
        model,
        replace(part.last, belief=belief),
        known_past=(means[:, None, order], covariances[:, None, order][..., order]),
    )


def _keys(model: FilterModel, block: int) -> list[str]:
    """States and observables by their order within the block, and parameters by name."""
    space, row = model.space, model.space.table[block]
    names, own = space.problem.model.open_names, np.sort(row[row < space.parameters.start])
    first = space.parameters.start
    return [
        str(np.searchsorted(own, each)) if each < first else names[each - first] if each < space.spare else ""
        for each in row.tolist()
    ]
