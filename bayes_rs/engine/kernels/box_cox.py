"""The Box-Cox transform (Box and Cox 1964) and its inverse, smooth through a power of 0."""

import numpy as np

LIMIT = 1e3
"""Where the inverse does not exist, it gives LIMIT (power < 0) or 0 (power > 0)."""


def transform(x: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """Return (x ** power - 1) / power, which is log(x) at a power of 0."""
    logs = np.log(x)
    scaled = power * logs
    safe = np.where(scaled == 0, 1.0, scaled)
    return logs * np.where(scaled == 0, 1.0, np.expm1(safe) / safe)


def inverse(z: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """Return the x that gives z. A normal z can leave the transform's range: see LIMIT."""
    scaled = np.maximum(power * z, -1.0)
    with np.errstate(divide="ignore", over="ignore"):
        x = np.exp(np.where(power == 0, z, np.log1p(scaled) / np.where(power == 0, 1.0, power)))
    return np.where(np.less(power, 0), np.minimum(x, LIMIT), x)
