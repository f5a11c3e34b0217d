"""Figures in the library's own style."""

from statespace.core.results.plots import MOST_PANELS, panel_grid, panels, plain

__all__ = ["MOST_PANELS", "panel_grid", "panels", "plain"]
