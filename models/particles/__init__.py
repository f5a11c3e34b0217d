"""Nanoparticles in micrographs, after Konomi et al. (2013), *Bayesian object classification of gold nanoparticles*."""

from statespace.models.particles.find import Census, find_particles
from statespace.models.particles.model import Particles
from statespace.models.particles.scoring import f1_score, match_labels
from statespace.models.particles.simulate import Micrograph, simulate_micrograph
from statespace.models.particles.survey import Survey, survey
from statespace.models.particles.templates import CIRCLE, ELLIPSE, RECTANGLE, ROD, SQUARE, TEMPLATES, TRIANGLE, Polygon

__all__ = [
    "CIRCLE",
    "ELLIPSE",
    "RECTANGLE",
    "ROD",
    "SQUARE",
    "TEMPLATES",
    "TRIANGLE",
    "Census",
    "Micrograph",
    "Particles",
    "Polygon",
    "Survey",
    "f1_score",
    "find_particles",
    "match_labels",
    "simulate_micrograph",
    "survey",
]
