"""The default smoother: a weighted mean of the OU model's path and the V-spline's (stacking; Wolpert, 1992)."""

import numpy as np

from statespace.models.trajectory.methods import Path

SHARES = np.linspace(0, 1, 21)

SHARPNESS, LEANING = 15.0, 4.0
"""What a standard error of mean miss costs a weight in log odds, and the prior log odds for the OU model alone."""


def ou_share(ou: list[Path], spline: list[Path]) -> float:
    """The OU model's weight: the mean of all weights, each as likely as it is to predict left-out fixes best.

    Where those fixes cannot tell, it leans to the OU model, which overshoots less in a gap.
    """
    sound = np.concatenate([~(a.doubtful[:, 0] | b.doubtful[:, 0]) for a, b in zip(ou, spline, strict=True)])
    first, second = (np.vstack([path.left_out for path in paths]) for paths in (ou, spline))
    sound &= np.isfinite(first + second).all(1)
    if sound.sum() < 2:
        return 1.0
    misses = np.array([np.hypot(*(share * first + (1 - share) * second)[sound].T) for share in SHARES])
    error = np.std(misses[0] - misses[-1], ddof=1) / np.sqrt(sound.sum())
    chances = np.exp(SHARPNESS * (misses.mean(1).min() - misses.mean(1)) / (error + 1e-12) + LEANING * SHARES)
    return float(np.average(SHARES, weights=chances))


def blended(ou: Path, spline: Path, share: float) -> Path:
    """The fit is that of the heavier. The two err together, so their standard deviations are averaged too."""
    heavier = ou if share > 0.5 else spline

    def mixed(name: str) -> np.ndarray:
        first, second = getattr(ou, name), getattr(spline, name)
        return np.where(np.isfinite(first + second), share * first + (1 - share) * second, getattr(heavier, name))

    return heavier._replace(mean=mixed("mean"), sd=mixed("sd"), left_out=mixed("left_out"))
