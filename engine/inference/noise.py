"""Random numbers that are a function of their coordinates, so that no order of work can change them."""

import numpy as np


def random_bits(seed: int, *coordinates: np.ndarray | int) -> np.ndarray:
    """64 bits for every element of the broadcast coordinates, by SplitMix64. Put the widest ones last."""
    state = np.array([seed], np.uint64)
    for coordinate in (0, *coordinates):
        state = state + (np.atleast_1d(coordinate).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(30)
        state *= np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(27)
        state *= np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def uniforms(seed: int, *coordinates: np.ndarray | int) -> np.ndarray:
    """Strictly between 0 and 1."""
    return ((random_bits(seed, *coordinates) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
