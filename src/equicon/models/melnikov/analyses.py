"""The analyses."""

from equicon.estimation.analysis import Analyses

ANALYSES: Analyses = {}
