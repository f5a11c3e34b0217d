"""Tools for writing a family of models, an engine or a kind of model. The shipped families use nothing more private.

Figures and files are in ``extend.plots`` and ``extend.files``, which take longer to import.
"""

from statespace.core.data.arrays import as_array, as_times, next_time
from statespace.core.data.series import bucketed, require_observations, require_time_order
from statespace.core.errors import import_extra, listing, warn
from statespace.core.method import count, number, require_count
from statespace.core.model.base import Chooser, Params, optional, walk
from statespace.core.model.params import checked
from statespace.core.runtime.compiled import bind as bind_compiled
from statespace.core.runtime.compiled import is_traced
from statespace.core.runtime.compiled import run as run_compiled
from statespace.core.runtime.seeds import Seed
from statespace.core.runtime.threads import on_all_cores, one_blas_thread
from statespace.core.storage.files import PathLike
from statespace.inference.choose import require_level
from statespace.inference.filters.gaussian import differentiate
from statespace.inference.optimize.minimize import minimize_by_differences
from statespace.inference.verbs.fitting import quiet_fit, warn_if_on_bound
from statespace.inference.verbs.learning import Learned

__all__ = [
    "Chooser",
    "Learned",
    "Params",
    "PathLike",
    "Seed",
    "as_array",
    "as_times",
    "bind_compiled",
    "bucketed",
    "checked",
    "count",
    "differentiate",
    "import_extra",
    "is_traced",
    "listing",
    "minimize_by_differences",
    "next_time",
    "number",
    "on_all_cores",
    "one_blas_thread",
    "optional",
    "quiet_fit",
    "require_count",
    "require_level",
    "require_observations",
    "require_time_order",
    "run_compiled",
    "walk",
    "warn",
    "warn_if_on_bound",
]
