"""A mixture of Student laws that imitates a posterior, with heavier tails.

See Giordani and Kohn (2010), "Adaptive independent Metropolis-Hastings by fast estimation of
mixtures of normals".
"""

from typing import NamedTuple, Self

import numpy as np

_FREEDOM = 4
_MOST_COMPONENTS = 6
# A component needs so many distinct points for each variable.
_FEWEST_POINTS = 8
_EM_STEPS = 25
# This share of the weight is spread evenly, so that a rare part of the posterior is proposed often.
_EVEN_SHARE = 0.3


class StudentMixture(NamedTuple):
    """The `weights` and `means` of the components, and the Cholesky `factors` of their scales."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    @classmethod
    def like(cls, rng: np.random.Generator, points: np.ndarray) -> Self | None:
        """The mixture that EM for normal laws fits to some rows, unless those are too few."""
        variables = points.shape[1]
        distinct = np.unique(points, axis=0)
        count = min(len(distinct) // (_FEWEST_POINTS * variables), _MOST_COMPONENTS)
        if not count:
            return None
        overall = np.atleast_2d(np.cov(points.T))
        factors = np.tile(np.linalg.cholesky(overall), (count, 1, 1))
        mixture = cls(np.full(count, 1 / count), rng.choice(distinct, count, False), factors)
        for _ in range(_EM_STEPS):
            logs = mixture._log_heights()[:, None] - mixture._distances(points) / 2
            shares = np.exp(logs - np.logaddexp.reduce(logs)) + 1e-12
            totals = shares.sum(1)
            means = shares @ points / totals[:, None]
            deviations = points - means[:, None]
            # A few points with the overall covariance keep a component from collapsing.
            scatters = (shares[..., None] * deviations).mT @ deviations + variables * overall
            factors = np.linalg.cholesky(scatters / (totals + variables)[:, None, None])
            mixture = cls(totals / totals.sum(), means, factors)
        return mixture._replace(weights=(1 - _EVEN_SHARE) * mixture.weights + _EVEN_SHARE / count)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many independent rows."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        normal = self.factors[chosen] @ rng.normal(size=(*self.means[chosen].shape, 1))
        divisors = np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.means[chosen] + normal[..., 0] / divisors

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """That of each row, but for a constant."""
        decays = (_FREEDOM + points.shape[1]) / 2 * np.log1p(self._distances(points) / _FREEDOM)
        return np.logaddexp.reduce(self._log_heights()[:, None] - decays)

    def _log_heights(self) -> np.ndarray:
        return np.log(self.weights) - np.log(np.diagonal(self.factors, 0, 1, 2)).sum(1)

    def _distances(self, points: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance from each component to each point."""
        return ((np.linalg.inv(self.factors) @ (points - self.means[:, None]).mT) ** 2).sum(1)
