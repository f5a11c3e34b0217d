"""Structural time series and seasonal ARIMA."""

from statespace.models.timeseries.arima import ARMA, SARIMA
from statespace.models.timeseries.components import Component, Cycle, Level, Regression, Seasonal, Trend
from statespace.models.timeseries.decomposition import Decomposition, decompose
from statespace.models.timeseries.scales import Scales
from statespace.models.timeseries.simulate import simulate_sales
from statespace.models.timeseries.structural import Structural

__all__ = [
    "ARMA",
    "SARIMA",
    "Component",
    "Cycle",
    "Decomposition",
    "Level",
    "Regression",
    "Scales",
    "Seasonal",
    "Structural",
    "Trend",
    "decompose",
    "simulate_sales",
]
