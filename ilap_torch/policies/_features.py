"""Item features in a basis that is kind to float32."""

import numpy as np


def whitened(features: np.ndarray) -> np.ndarray:
    """Features [B, M, R] with the same span, uncorrelated, and of mean squared length 1.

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
    """Whitened features and one more: what they miss of a constant, so that each user can have a bias.

    The given axes are not turned, since users' tastes along them are often nearly independent.
    """
    missed = 1 - features @ np.linalg.pinv(features, 1e-6).sum(axis=2, keepdims=True)
    size = np.sqrt(np.mean(missed**2, axis=1, keepdims=True))
    return np.concatenate([features, (size > 1e-6) * missed / np.maximum(size, 1e-6) / np.sqrt(features.shape[2])], 2)
