"""Broken power laws of source fluxes, after chapter 5 of Wong, *On some Complex and Massive Data Problems*."""

from statespace.models.flux.known import BestBreaks, KnownFluxes
from statespace.models.flux.model import SourceCounts
from statespace.models.flux.pareto import BrokenPareto
from statespace.models.flux.rounding import Rounding
from statespace.models.flux.selection import Selection, select_pieces
from statespace.models.flux.simulate import simulate_sources
from statespace.models.flux.turnover import completeness_limit
from statespace.models.flux.unknown import UnknownPieces

__all__ = [
    "BestBreaks",
    "BrokenPareto",
    "KnownFluxes",
    "Rounding",
    "Selection",
    "SourceCounts",
    "UnknownPieces",
    "completeness_limit",
    "select_pieces",
    "simulate_sources",
]
