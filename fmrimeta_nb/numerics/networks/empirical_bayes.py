"""Parametric empirical Bayes (Friston et al., 2016): a linear model of parameters that were fitted subject by subject.

    θᵢ = Bᵀ xᵢ + εᵢ        εᵢⱼ ~ N(0, spread² vⱼ exp(−γⱼ))        γⱼ ~ N(0, 1/16)

vⱼ is the first level's prior variance. Each subject's posterior over that prior stands for the likelihood, so that θᵢ
and B can be integrated out exactly. γ is set to its most probable value. All is computed in units of the prior SDs.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..engine.threads import one_thread
from .reduction import Gaussian

_LOG_VARIANCE = 1 / 16


class GroupFit(NamedTuple):
    """The effects are in the order of the design's columns, and within each in that of the parameters."""

    effects: Gaussian
    prior: tuple[np.ndarray, np.ndarray]  # their means and variances
    between: np.ndarray  # each parameter's SD between subjects
    log_evidence: float  # less the sum of the subjects' own
    excess: np.ndarray  # each parameter's squared residuals, over what the model expects


class _Given(NamedTuple):
    """What follows from one value of γ."""

    log_joint: float
    gradient: np.ndarray
    effects: Gaussian
    excess: np.ndarray


def fit_group(subjects: Gaussian, prior: tuple[np.ndarray, np.ndarray], design: np.ndarray, spread: float) -> GroupFit:
    """Fit the subjects' stacked posteriors, which had this `prior` (means and variances).

    The first column of `design` is ones, and its effects have the same prior. So have the others, but round zero, and
    for a column with a mean square of one.
    """
    scale, norms, count = np.sqrt(prior[1]), np.sqrt((design**2).mean(axis=0)), len(prior[0])
    with one_thread():
        means = (subjects.mean - prior[0]) / scale
        precisions = np.linalg.inv(subjects.covariance / np.outer(scale, scale))
        pulls = np.einsum("ipq,iq->ip", precisions, means)
        constant = (np.linalg.slogdet(precisions)[1].sum() - (pulls * means).sum()) / 2
        likelihoods = precisions - np.eye(count), pulls

        def given(logs: np.ndarray) -> _Given:
            return _given(logs, *likelihoods, design / norms, spread)

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            found = given(logs)
            return -found.log_joint, -found.gradient

        rules = {"ftol": 0, "gtol": 1e-7, "maxiter": 1000}
        bounds = [(-20, 20)] * count
        logs = optimize.minimize(loss, np.zeros(count), jac=True, method="L-BFGS-B", bounds=bounds, options=rules).x
        best = given(logs)
        curvature = np.array([best.gradient - given(logs + step).gradient for step in 1e-5 * np.eye(count)]) / 1e-5
    units, centres = np.kron(1 / norms, scale), np.kron(np.eye(len(norms))[0], prior[0])
    return GroupFit(
        Gaussian(centres + best.effects.mean * units, best.effects.covariance * np.outer(units, units)),
        (centres, units**2),
        spread * scale * np.exp(-logs / 2),
        float(constant + best.log_joint - np.linalg.slogdet(curvature * _LOG_VARIANCE)[1] / 2),
        best.excess,
    )


def _given(logs: np.ndarray, curvatures: np.ndarray, pulls: np.ndarray, x: np.ndarray, spread: float) -> _Given:
    """Subject i has the log likelihood ``pulls[i] @ θ − θ @ curvatures[i] @ θ / 2``."""
    (n, k), count, precision = x.shape, len(logs), np.exp(logs) / spread**2
    within = np.linalg.inv(curvatures + np.diag(precision))
    # The same form for the subject's expected θ, once ε is integrated out.
    weights = precision[:, None] * (within @ curvatures)
    alone = np.einsum("ipq,iq->ip", within, pulls)
    total = np.tensordot(x[:, :, None] * x[:, None], weights, (0, 0)).transpose(0, 2, 1, 3).reshape(k * count, -1)
    factor, pull = linalg.cho_factor(total + np.eye(k * count)), (x.T @ (precision * alone)).ravel()
    covariance = linalg.cho_solve(factor, np.eye(k * count))
    mean = covariance @ pull
    log_joint = (pulls * alone).sum() + np.linalg.slogdet(within)[1].sum() + n * np.log(precision).sum()
    log_joint += pull @ mean - 2 * np.log(factor[0].diagonal()).sum() - logs @ logs / _LOG_VARIANCE
    # The gradient sets the squared residuals, each weighted by its precision, against their expectation.
    residuals = precision * alone - np.einsum("ipq,iq->ip", weights, x @ mean.reshape(k, count))
    unsure = np.tensordot(x[:, :, None] * x[:, None], covariance.reshape(k, count, k, count), ((1, 2), (0, 2)))
    expected = np.einsum("ipp->p", weights) - (weights @ unsure * weights).sum(axis=(0, 2))
    observed = (residuals**2).sum(axis=0)
    gradient = (expected - observed) / precision / 2 - logs / _LOG_VARIANCE
    return _Given(float(log_joint) / 2, gradient, Gaussian(mean, covariance), observed / np.maximum(expected, 1e-12))
