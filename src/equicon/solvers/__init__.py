"""MPEC, NFXP and the papers' own iterations, for any program. They know no economics."""

from equicon.solvers.equilibrium import Equilibrium
from equicon.solvers.methods import METHODS, optimize
from equicon.solvers.monitor import Monitor
from equicon.solvers.profile import Profile, load_profile
from equicon.solvers.reduced import Reduced
from equicon.solvers.solution import Solution

__all__ = [
    "METHODS",
    "Equilibrium",
    "Monitor",
    "Profile",
    "Reduced",
    "Solution",
    "load_profile",
    "optimize",
]
