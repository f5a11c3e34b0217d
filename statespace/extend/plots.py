"""Figures in the library's own style."""

from statespace.core.results.plots import MOST_PANELS, label_times, on_an_axis, panel_grid, panels, plain, plot_bands

__all__ = ["MOST_PANELS", "label_times", "on_an_axis", "panel_grid", "panels", "plain", "plot_bands"]
