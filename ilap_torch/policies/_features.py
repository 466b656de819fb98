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
