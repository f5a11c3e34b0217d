"""Emulators of costly simulators, after chapters 3 and 4 of Wong, *On some Complex and Massive Data Problems*."""

from statespace.models.emulator.anova import SplineANOVA
from statespace.models.emulator.base import Emulator
from statespace.models.emulator.bayesian import KennedyOHagan
from statespace.models.emulator.calibration import Calibration, calibrate
from statespace.models.emulator.cosso import Cosso, SelectTerms
from statespace.models.emulator.emulate import emulate
from statespace.models.emulator.gp import GaussianProcess
from statespace.models.emulator.minimizers import CredibleSet
from statespace.models.emulator.optimum import Optimum
from statespace.models.emulator.problems import branin, simulate_calibration
from statespace.models.emulator.search import Search, minimize
from statespace.models.emulator.surface import Surface

__all__ = [
    "Calibration",
    "Cosso",
    "CredibleSet",
    "Emulator",
    "GaussianProcess",
    "KennedyOHagan",
    "Optimum",
    "Search",
    "SelectTerms",
    "SplineANOVA",
    "Surface",
    "branin",
    "calibrate",
    "emulate",
    "minimize",
    "simulate_calibration",
]
