"""Libraries that are imported on first use, since most runs never need them."""

import importlib
from typing import Any


class _Late:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


blackjax: Any = _Late("blackjax")
