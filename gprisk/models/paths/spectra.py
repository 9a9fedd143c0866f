"""The spectral distribution of a built-in kernel.

Every profile is a mixture of Gaussians, k(r) = E exp(−s²r²/2), so a frequency is s times a standard
normal vector. Its radius is s·χ_d, whose distribution is computed on a grid of log radii.
"""

import math

import numpy as np
from scipy import special

from gprisk.models.core.profiles import Profile

STEP, REACH = 0.02, 25.0
LOG_RADII = np.arange(-REACH, REACH + STEP / 2, STEP)

MATERN_ORDERS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}


def radius_masses(profile: Profile, shape: float, dimension: int) -> np.ndarray:
    """Return the probability of each of `LOG_RADII`, with relative accuracy in the upper tail."""
    log_gamma, masses = _log_gamma(dimension / 2)
    chi = _binned((log_gamma + math.log(2)) / 2, masses)
    both = np.convolve(_binned(*_log_scales(profile, shape)), chi)
    half = len(LOG_RADII) // 2
    inside = both[half:-half].copy()
    inside[0] += both[:half].sum()
    inside[-1] += both[-half:].sum()
    return inside


def _log_scales(profile: Profile, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Return values of log s, and their probabilities."""
    if profile.name in MATERN_ORDERS:
        order = MATERN_ORDERS[profile.name]
        log_gamma, masses = _log_gamma(order)
        return (math.log(order) - log_gamma) / 2, masses
    if profile.name == "rational_quadratic":
        log_gamma, masses = _log_gamma(shape)
        return (log_gamma - math.log(shape)) / 2, masses
    if profile.name == "gamma_exponential":
        log_stable, masses = _log_stable(shape / 2)
        return (log_stable + math.log(2)) / 2, masses
    return np.zeros(1), np.ones(1)


def _log_gamma(shape: float, step: float = 2 * STEP) -> tuple[np.ndarray, np.ndarray]:
    """Return values of the log of a Gamma(shape) number, and their probabilities."""
    values = np.arange(-2 * REACH, 12, step)
    masses = step * np.exp(shape * values - np.exp(values) - special.gammaln(shape))
    masses[0] += special.gammainc(shape, math.exp(values[0] - step / 2))
    return values, masses / masses.sum()


def _log_stable(index: float) -> tuple[np.ndarray, np.ndarray]:
    """Return values of log S, and their probabilities, where E exp(−tS) = exp(−t^index).

    By Kanter's (1975) representation, S = (A(u)/E)^((1 − index)/index), with u uniform on 0 to π
    and E exponential.
    """
    logits = np.arange(-12, 50, 0.08)[:, None]
    u, rest = np.pi * special.expit(logits), np.pi * special.expit(-logits)
    power = (1 - index) / index
    log_sine = np.log(np.sin(np.minimum(u, rest)))
    log_inner = np.log(np.sin(np.minimum(index * u, rest + (1 - index) * u)))
    log_a = log_inner - log_sine / index + power * np.log(np.sin((1 - index) * u))
    log_exponential, masses = _log_gamma(1.0, step=0.2)
    masses = u * rest * masses
    return (log_a - power * log_exponential).ravel(), masses.ravel() / masses.sum()


def _binned(values: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Share each mass between the two grid points around its value."""
    place = np.clip((values + REACH) / STEP, 0, len(LOG_RADII) - 1.001)
    below = place.astype(int)
    upper = masses * (place - below)
    size = len(LOG_RADII)
    return np.bincount(below, masses - upper, size) + np.bincount(below + 1, upper, size)
