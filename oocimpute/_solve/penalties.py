"""Penalties on the singular values. The one solver loop takes any of them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np


@dataclass(frozen=True)
class Penalty(ABC):
    lam: float
    is_convex: ClassVar[bool] = False

    @property
    def threshold(self) -> float:
        """The singular value up to which `shrink` gives 0."""
        return self.lam

    @abstractmethod
    def value(self, d: np.ndarray) -> float: ...

    @abstractmethod
    def slope(self, d: np.ndarray) -> np.ndarray:
        """The derivative at each of `d`. Its tangents lie above a concave penalty, so they
        serve as the ridges of a factor sweep."""

    @abstractmethod
    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        """The d that minimises ½(d - s)² + penalty(d), for each s."""

    def in_units_of(self, unit: float) -> Self:
        """The same penalty, for data divided by `unit`."""
        return replace(self, lam=self.lam / unit)


@dataclass(frozen=True)
class Nuclear(Penalty):
    """λ times the nuclear norm: Soft-Impute."""

    is_convex: ClassVar[bool] = True

    def value(self, d: np.ndarray) -> float:
        return self.lam * float(d.sum())

    def slope(self, d: np.ndarray) -> np.ndarray:
        return np.full(len(d), self.lam)

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        return np.maximum(singular_values - self.lam, 0)


@dataclass(frozen=True)
class Rank(Penalty):
    """λ times the rank: Hard-Impute."""

    @property
    def threshold(self) -> float:
        return math.sqrt(2 * self.lam)

    def value(self, d: np.ndarray) -> float:
        return self.lam * len(d)

    def slope(self, d: np.ndarray) -> np.ndarray:
        return np.zeros(len(d))

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        return np.where(singular_values > self.threshold, singular_values, 0)

    def in_units_of(self, unit: float) -> Self:
        return replace(self, lam=self.lam / unit / unit)


@dataclass(frozen=True)
class MinimaxConcave(Penalty):
    """Zhang's MC+: soft thresholding at λ as γ → ∞, hard thresholding at λ when γ = 1."""

    gamma: float

    def value(self, d: np.ndarray) -> float:
        bent = np.minimum(d, self.gamma * self.lam)
        return float(np.sum(self.lam * bent - bent**2 / (2 * self.gamma)))

    def slope(self, d: np.ndarray) -> np.ndarray:
        return np.maximum(self.lam - d / self.gamma, 0)

    def shrink(self, singular_values: np.ndarray) -> np.ndarray:
        excess = np.maximum(singular_values - self.lam, 0)
        if self.gamma == 1:
            return np.where(excess > 0, singular_values, 0)
        return np.minimum(excess / (1 - 1 / self.gamma), singular_values)
