"""Monte Carlo studies: the paper's designs or your own, with any components."""

from npivkit.simulation.designs import Design, design
from npivkit.simulation.runner import simulate
from npivkit.simulation.study import Study
from npivkit.simulation.sweep import battery

__all__ = ["Design", "Study", "battery", "design", "simulate"]
