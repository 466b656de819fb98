"""This module puts item features in a basis that is kind to float32."""

import numpy as np

# Beyond this many deviations, a feature counts by its logarithm.
_FAR = 3
# Of more features than this, the leading principal components are kept.
_MOST_FEATURES = 256


def whitened(features: np.ndarray) -> np.ndarray:
    """Return features [B, M, R] with the same span, uncorrelated, and of mean squared length 1.

    Of all such bases this is the nearest to the given one, so it moves little when items are added.
    Directions that the features barely span stay at zero.
    """
    # Scaling the columns first makes the result independent of their units.
    features = features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-300)
    left, singular, right = np.linalg.svd(features, full_matrices=False)
    spanned = singular > 1e-6 * singular[:, :1]
    scale = np.sqrt(features.shape[1] / np.maximum(spanned.sum(axis=1), 1))
    return (left * spanned[:, None]) @ right * scale[:, None, None]


def with_constant(features: np.ndarray) -> np.ndarray:
    """Return whitened features and one more: what they miss of a constant, so that each user can have a bias.

    The given axes are not turned, since users' tastes along them are often nearly independent.
    """
    missed = 1 - features @ np.linalg.pinv(features, 1e-6).sum(axis=2, keepdims=True)
    size = np.sqrt(np.mean(missed**2, axis=1, keepdims=True))
    return np.concatenate([features, (size > 1e-6) * missed / np.maximum(size, 1e-6) / np.sqrt(features.shape[2])], 2)


def standardised(features: np.ndarray | None) -> np.ndarray | None:
    """Return features [B, N, D] with mean 0 and deviation 1, so that their units do not matter, or None if none varies.

    Far tails are drawn in, and a flag is scaled by its step, so that a rare one is not taken to matter more.
    """
    if features is None:
        return None
    lowest = features.min(1, keepdims=True)
    highest = features.max(1, keepdims=True)
    columns = []
    for column in np.flatnonzero((highest - lowest > 1e-12 * np.abs(highest)).any((0, 1))):
        values = features[..., column]
        low = lowest[..., column]
        high = highest[..., column]
        first, middle, third = np.quantile(values, [0.25, 0.5, 0.75], axis=1, keepdims=True)
        flag = ((values == low) | (values == high)).all(1, keepdims=True)
        if flag.all() and (np.minimum((values == low).sum(1), (values == high).sum(1)) == 1).all():
            continue  # It marks one row, and so tells nothing about another.
        # A Gaussian's quartiles are 1.35 deviations apart.
        values = (values - middle) / np.where(third > first, (third - first) / 1.35, high - low + (high == low))
        beyond = np.maximum(np.abs(values) - _FAR, 0)
        values -= np.sign(values) * (beyond - np.log1p(beyond))
        scale = np.where(flag, np.ptp(values, axis=1, keepdims=True) / 2, values.std(1, keepdims=True))
        columns.append((values - values.mean(1, keepdims=True)) / np.where(scale > 0, scale, 1))
    if len(columns) <= _MOST_FEATURES:
        return np.stack(columns, axis=2) if columns else None
    features = np.stack(columns, axis=2)
    leading = features @ np.linalg.eigh(features.mT @ features).eigenvectors[..., : -_MOST_FEATURES - 1 : -1]
    return leading / np.sqrt(np.mean(leading**2, axis=(1, 2), keepdims=True))
