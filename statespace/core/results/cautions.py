"""Where MCMC draws fall short of the standard of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

from typing import Any

import numpy as np

from statespace.core.errors import listing

GOOD_R_HAT = 1.01
GOOD_ESS = 400
MOST_NAMED = 4


def cautions(diagnostics: dict[str, Any], names: list[str]) -> list[str]:
    """A sentence for each shortfall. ``names`` are those of the parameters' scalars, in order."""

    def column(key: str) -> np.ndarray:
        values = diagnostics.get(key)
        found: Any = np.concatenate(list(values.values()), axis=None) if isinstance(values, dict) else []
        return np.asarray(found) if len(found) == len(names) else np.full(len(names), np.nan)

    def named(flags: np.ndarray) -> str:
        own = [name for name, flag in zip(names, flags, strict=True) if flag]
        return listing(own if len(own) <= MOST_NAMED + 1 else [*own[:MOST_NAMED], f"{len(own) - MOST_NAMED} more"])

    found, r_hat, ess = [], column("r_hat"), np.fmin(column("ess"), column("ess_tail"))
    if (high := r_hat > GOOD_R_HAT).any():
        found.append(
            f"R-hat is over {GOOD_R_HAT} for {named(high)} (at worst {r_hat[high].max():.3f}): the chains disagree, "
            "so run them for longer."
        )
    if (low := ess < GOOD_ESS).any():
        found.append(
            f"The bulk or tail ESS is under {GOOD_ESS} for {named(low)} (at worst {int(ess[low].min())}): take more "
            "draws before relying on the intervals."
        )
    if count := int(diagnostics.get("divergences") or 0):
        found.append(
            f"{count:,} {'trajectory' if count == 1 else 'trajectories'} diverged, so the draws may miss part of the "
            "posterior: raise target_acceptance, or reparameterise the model."
        )
    return found
