"""This module completes a matrix by soft-impute (Mazumder, Hastie and Tibshirani, 2010; Hastie et al., 2015)."""

import numpy as np

# A relative change this small is far below the noise in any rating.
_TOLERANCE = 1e-4
# This limit only bounds the time of a fit that does not reach the tolerance.
_MOST_STEPS = 500
# This share of the ratings judges the threshold, which leaves nearly all of them to fit.
_HELD_OUT = 0.1
# Each candidate threshold is this share of the one before.
_PATH_STEP = 0.75
_PATH_LENGTH = 20


def complete(ratings: np.ndarray, threshold: float | None = None) -> np.ndarray:
    """Return a low-rank estimate of every entry of `ratings` [N, M], which is NaN where unknown.

    With no `threshold`, the one that best predicts a held-out tenth of the ratings is used.
    """
    known = ~np.isnan(ratings)
    mean = ratings[known].mean()
    centred = np.where(known, ratings - mean, 0)
    estimate = np.zeros(ratings.shape)
    if threshold is None:
        threshold, estimate = _validate(centred, known)
    return mean + soft_impute(centred, known, threshold, estimate)


def soft_impute(
    values: np.ndarray, known: np.ndarray, threshold: float, start: np.ndarray, tolerance: float = _TOLERANCE
) -> np.ndarray:
    """Minimise half the squared error on the known entries plus `threshold` times the nuclear norm."""
    estimate = ahead = start
    for step in range(_MOST_STEPS):
        before = estimate
        estimate = _shrink(np.where(known, values, ahead), threshold)
        if np.linalg.norm(estimate - ahead) <= tolerance * np.linalg.norm(estimate):
            break
        ahead = estimate + step / (step + 3) * (estimate - before)
    return estimate


def _validate(values: np.ndarray, known: np.ndarray) -> tuple[float, np.ndarray]:
    held_out = known & (np.random.default_rng(0).random(known.shape) < _HELD_OUT)
    training = known & ~held_out
    # At this threshold the estimate is zero, which would leave nothing to learn.
    threshold = float(np.linalg.norm(values * training, 2))
    best_error = np.inf
    best = np.zeros(values.shape)
    for _ in range(_PATH_LENGTH):
        estimate = soft_impute(values, training, threshold * _PATH_STEP, best, 30 * _TOLERANCE)
        error = np.square(values - estimate)[held_out].sum()
        if error > best_error:
            break
        best_error = error
        best = estimate
        threshold = threshold * _PATH_STEP
    return threshold, best


def _shrink(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Lower each singular value by `threshold`, by way of the smaller Gram matrix, which beats an SVD."""
    if len(matrix) < matrix.shape[1]:
        return _shrink(matrix.T, threshold).T
    squares, vectors = np.linalg.eigh(matrix.T @ matrix)
    kept = squares > threshold**2
    return (matrix @ vectors[:, kept] * (1 - threshold / np.sqrt(squares[kept]))) @ vectors[:, kept].T
