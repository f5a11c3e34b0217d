"""Building NumPyro distributions without its check of their arguments, which refuses a constant variance of zero.

NumPyro's own switch is one for the whole process, and also turns off the rule that a value outside the support is
impossible. This leaves it alone, so threads cannot disturb each other or the user's own NumPyro code.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numpyro.distributions.distribution import COERCIONS


class _Setting(threading.local):
    unvalidated = False


_setting = _Setting()


@contextmanager
def unvalidated() -> Iterator[None]:
    """Skip the check for the distributions that this thread builds meanwhile."""
    before, _setting.unvalidated = _setting.unvalidated, True
    try:
        yield
    finally:
        _setting.unvalidated = before


def _build(kind: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """NumPyro offers every construction to this, and goes on as usual if it returns ``None``."""
    if not _setting.unvalidated or keywords.get("validate_args") is not None:
        return None
    built = kind.__new__(kind)
    built._validate_args = False
    built.__init__(*arguments, **keywords)
    del built._validate_args
    return built


COERCIONS.append(_build)
