"""``ss.compare``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statespace.core.errors import InputError, InputWarning, listing, warn
from statespace.core.results.fit import Fit


def information_criteria(log_likelihood: Any, parameters: Any, rows: Any) -> dict[str, Any]:
    return {"aic": 2 * parameters - 2 * log_likelihood, "bic": np.log(rows) * parameters - 2 * log_likelihood}


def compare(fits: Mapping[Any, Fit] | Sequence[Fit] | Fit, *more: Fit) -> pd.DataFrame:
    """Compare models that were fitted to the same data, by AIC, BIC and marginal likelihood.

    Lower is better for AIC and BIC, which are meant for maximum-likelihood fits. ``probability`` is each model's
    posterior probability, from equal prior odds: by the evidence if every fit has one, and otherwise by BIC.

    Args:
        fits: a dict of fits by label, a list of them, or the first of them.
        *more: further fits, if they are given one after another.

    Returns:
        A table with a row for each fit, and the columns ``parameters``, ``log_likelihood``, ``aic``, ``bic``,
            ``log_evidence``, ``log_evidence_se``, ``probability`` and ``converged``. What an engine does not give is
            NaN.

    Examples:
        >>> model, data, truth = ss.examples.local_level()
        >>> models = {"random walk": model, "AR(1)": ss.examples.autoregression().model}
        >>> table = ss.compare({name: ss.fit(each, data, ss.MaximumLikelihood()) for name, each in models.items()})
        >>> table["aic"].idxmin()
        'random walk'
    """
    if not isinstance(fits, Mapping):
        given = [*([fits] if isinstance(fits, Fit) else fits), *more]
        names = [getattr(fit, "model", "") for fit in given]
        fits = {name if names.count(name) == 1 else f"{name} {i + 1}": given[i] for i, name in enumerate(names)}
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("ss.compare takes the results of ss.fit: in a dict, in a list, or one after another.")
    sizes = {fit.diagnostics.get("observed_rows", fit.diagnostics["rows"]) for fit in fits.values()}
    if len(sizes) > 1:
        raise InputError(f"The fits are to {listing(sorted(sizes))} rows, so not to the same data.")
    _warn_if_unlike(list(fits.values()))
    columns = {
        "parameters": [fit.diagnostics.get("free_parameters") for fit in fits.values()],
        "log_likelihood": [fit.log_likelihood for fit in fits.values()],
        "log_evidence": [fit.log_evidence for fit in fits.values()],
        "log_evidence_se": [fit.diagnostics.get("log_evidence_se") for fit in fits.values()],
    }
    table = pd.DataFrame(columns, pd.Index(list(fits), name="model"), dtype=float)
    criteria = information_criteria(table["log_likelihood"], table["parameters"], sizes.pop())
    table.insert(2, "aic", criteria["aic"])
    table.insert(3, "bic", criteria["bic"])
    support = table["log_evidence"] if table["log_evidence"].notna().all() else -table["bic"] / 2
    odds = np.exp(support - support.max())
    converged = [fit.diagnostics["converged"] for fit in fits.values()]
    return table.assign(probability=odds / odds.sum(skipna=False), converged=converged).astype({"parameters": "Int64"})


def _warn_if_unlike(fits: list[Fit]) -> None:
    """Likelihoods in different units can be put in any order by a change of those units."""
    sums = np.array([fit.diagnostics["y_sums"] for fit in fits if fit.diagnostics.get("y_sums")]).reshape(-1, 2)
    if len(sums) and np.ptp(sums, axis=0).max() > 1e-9 * sums[:, 1].max():
        warn("The fits are to different values of y, so they compare only if each has its Jacobian.", InputWarning)
    if len({fit.diagnostics["diffuse_states"] for fit in fits if "diffuse_states" in fit.diagnostics}) > 1:
        warn("The fits have different numbers of diffuse states, so their order depends on y's unit.", InputWarning)
