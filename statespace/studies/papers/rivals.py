"""Density estimates from one frame alone, scored at held-out values."""

import numpy as np
from scipy import stats

from statespace.numerics.splines import cubic_basis


def kde_score(train: np.ndarray, test: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """A normal kernel at Scott's bandwidth, renormalised over the range."""
    kde = stats.gaussian_kde(train)
    return kde.logpdf(test) - np.log(kde.integrate_box_1d(*ends))


def p_spline_score(
    train: np.ndarray, test: np.ndarray, ends: tuple[float, float], bins: int = 21, splines: int = 20
) -> np.ndarray:
    """Eilers and Marx's penalised Poisson fit to one histogram, with the penalty chosen by AIC."""
    y, basis = np.histogram(train, bins, ends)[0], cubic_basis((np.arange(bins) + 0.5) / bins, splines)
    differences = np.diff(np.eye(splines), 2, axis=0)
    coefficients, fits = np.full(splines, np.log(y.mean())), []
    for penalty in np.logspace(2, -1, 7):
        for _ in range(12):
            rate = np.exp(basis @ coefficients)
            information = basis.T * rate @ basis
            hessian = information + penalty * differences.T @ differences + 1e-9 * np.eye(splines)
            slope = basis.T @ (y - rate) - penalty * differences.T @ differences @ coefficients
            step = np.linalg.solve(hessian, slope)
            coefficients = coefficients + step / max(1, np.abs(basis @ step).max() / 5)
        fits.append((np.trace(np.linalg.solve(hessian, information)) - y @ np.log(rate) + rate.sum(), coefficients))
    best, grid, width = min(fits, key=lambda fit: fit[0])[1], np.linspace(0, 1, 201), ends[1] - ends[0]
    total = np.trapezoid(np.exp(cubic_basis(grid, splines) @ best), grid * width)
    return cubic_basis((test - ends[0]) / width, splines) @ best - np.log(total)
