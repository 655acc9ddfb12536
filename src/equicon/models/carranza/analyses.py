"""The analyses."""

from equicon.estimation.analysis import Analyses

DEMAND: Analyses = {}
SUPPLY: Analyses = {}
