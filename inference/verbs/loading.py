"""``ss.load``."""

import numpy as np

from statespace.core.data.panel import Panel
from statespace.core.data.series import Data
from statespace.core.errors import InputError
from statespace.core.model.base import BaseModel
from statespace.core.results.fit import Fit, fit_of
from statespace.core.storage.files import PathLike


def load(path: PathLike, model: BaseModel | None = None, data: Data | Panel | None = None) -> Fit:
    """Read a fit that ``Fit.save`` or a command wrote, in this release or an earlier one.

    Args:
        path: the netCDF file.
        model: the model that was fitted. A file holds no code, and ``Fit.to_arviz`` needs it for the pointwise log
            likelihood; nothing else does.
        data: the data that it was fitted to, if the model is given.

    Returns:
        The ``Fit``.

    Examples:
        >>> model, data, truth = ss.examples.regression()
        >>> ss.fit(model, data, ss.Laplace()).save("fit.nc")
        >>> ss.load("fit.nc").engine
        'Laplace'
    """
    from statespace.core.storage import netcdf

    fit = fit_of(*netcdf.read(path, "fit"))
    if model is None and data is None:
        return fit
    if model is None or data is None:
        raise InputError("ss.load takes the model and the data together, or neither.")
    from statespace.inference.checking.pointwise import remembering
    from statespace.inference.choose import require_fit_inputs
    from statespace.inference.verbs.fitting import counted_y, y_sums

    whole, rows = require_fit_inputs(model, data)
    if whole.model_name != fit.model:
        raise InputError(f"{path} holds a fit of {fit.model}, not of {whole.model_name}.")
    sums = fit.diagnostics.get("y_sums")
    is_same = sums is None or np.allclose(
        y_sums(counted_y(whole, rows, fit.params)) or np.nan, sums, 1e-9, 1e-9 * sums[1]
    )
    if len(rows) != fit.diagnostics.get("rows", len(rows)) or not is_same:
        raise InputError(f"{path} holds a fit to other data than these.")
    return remembering(fit, model, data)
