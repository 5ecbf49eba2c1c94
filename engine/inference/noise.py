"""Random numbers that are a function of their coordinates, so that no order of work can change them."""

import numpy as np


def random_bits(seed: int, *coordinates: np.ndarray | int) -> np.ndarray:
    """64 bits for every element of the broadcast coordinates, by SplitMix64. Put the widest ones last."""
    state = np.array([seed], np.uint64)
    for coordinate in (0, *coordinates):
        state = state + (np.atleast_1d(coordinate).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        shifted = np.empty_like(state)
        state ^= np.right_shift(state, 30, out=shifted)
        state *= np.uint64(0xBF58476D1CE4E5B9)
        state ^= np.right_shift(state, 27, out=shifted)
        state *= np.uint64(0x94D049BB133111EB)
        state ^= np.right_shift(state, 31, out=shifted)
    return state


def uniforms(seed: int, *coordinates: np.ndarray | int) -> np.ndarray:
    """(52 random bits + 1/2) / 2^52, which is strictly between 0 and 1."""
    bits = random_bits(seed, *coordinates)
    bits >>= 12
    bits |= np.float64(1).view(np.uint64)  # as a float, that is 1 + bits / 2^52
    values = bits.view(np.float64)
    values -= 1 - 2.0**-53
    return values
