"""The errors of the variance and the skewness, propagated from those of the moments.

A variance is unresolved if it is within its error of 0. The skewness then has no bound, because a
rare event can give a tiny variance and a huge skewness. Only the structure of the model can show
that such a variance is exactly 0.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.moments import Moments


def is_unresolved(moments: Moments) -> Array:
    """Return where the variance cannot be told from 0, but may exceed the rounding of the mean."""
    variance, error = moments.central[..., 2], moments.errors[..., 2]
    is_constant = (variance <= error) & (error <= moments.least_variance)
    return np.isfinite(variance) & (moments.variance <= error) & ~is_constant


def is_deterministic(chain: AnyChain, reward: Reward, visited: Array) -> bool:
    """Return whether all paths within the mask `visited` earn the same amount by any given time."""
    if reward.noise is not None and reward.noise[visited].any():
        return False
    if reward.impulses is not None and visited[reward.impulses(1.0).source].any():
        return False
    # A timetable's mode depends only on the time, so each mode may have a rate of its own.
    modes = chain.mode_states if chain.is_timetabled else [np.arange(len(chain))]
    return all(len(np.unique(reward.rate[states][visited[states]])) <= 1 for states in modes)


def without_spread(moments: Moments, is_constant: Array) -> Moments:
    """Return the moments, with exact zeros from order 2 on for the variables that are constant."""
    central, errors = moments.central.copy(), moments.errors.copy()
    central[is_constant, 2:] = errors[is_constant, 2:] = 0
    return moments._replace(central=central, errors=errors)


def variance_errors(moments: Moments) -> Array:
    """Return the error of each variance, relative to the true variance.

    For an unresolved variance that error is 1 if the variance is reported as 0, and else infinite.
    """
    variance, error = moments.variance, moments.errors[..., 2]
    is_resolved = np.isfinite(variance) & (variance > error)
    relative = np.zeros_like(error)
    relative[is_resolved] = error[is_resolved] / (variance[is_resolved] - error[is_resolved])
    return np.where(is_unresolved(moments), np.where(variance > 0, np.inf, 1.0), relative)


def skewness_errors(central: Array, errors: Array) -> Array:
    """Return the absolute error of the skewness, for variances that exceed their errors."""
    variance, least_variance = central[..., 2], central[..., 2] - errors[..., 2]
    # This is (variance / least_variance)^1.5 - 1, in a form that keeps a tiny error.
    growth = np.expm1(1.5 * np.log1p(errors[..., 2] / least_variance))
    return errors[..., 3] / least_variance**1.5 + np.abs(central[..., 3]) / variance**1.5 * growth
