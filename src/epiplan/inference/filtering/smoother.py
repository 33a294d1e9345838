"""The Rauch-Tung-Striebel smoother, block by block."""

from collections.abc import Sequence

import numpy as np

from epiplan.inference.filtering.kalman import FilterStep
from epiplan.model.graph import Array

_RIDGE = 1e-9  # on correlations: most states are functions of a few others, so the covariances are nearly singular


def smoothed(steps: Sequence[FilterStep]) -> tuple[Array, Array]:
    """The means and covariances at each cut given all the reports, by cut and block."""
    means = np.array([step.belief.mean[0] for step in steps])
    covariances = np.array([step.belief.covariance[0] for step in steps])
    for index in range(len(steps) - 2, -1, -1):
        later = steps[index + 1]
        predicted = later.predicted.covariance[0]
        scale = np.sqrt(np.einsum("...ii->...i", predicted) + 1e-18)[..., None]
        correlations = predicted / scale / scale.mT + _RIDGE * np.eye(predicted.shape[-1])
        gain = (np.linalg.solve(correlations, later.jacobian @ covariances[index] / scale) / scale).mT
        means[index] += (gain @ (means[index + 1] - later.predicted.mean[0])[..., None])[..., 0]
        covariances[index] += gain @ (covariances[index + 1] - predicted) @ gain.mT
    return means, covariances
