"""The program of the introduction costs outside an estimation, to explain or export it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from equicon.estimation.definition import Stages
from equicon.estimation.result import Result, estimates_of
from equicon.models.carranza.data import Data
from equicon.models.carranza.data.costs import Line
from equicon.models.carranza.equations.industry import Industry, Types, quality_grid
from equicon.models.carranza.equations.introductions import FLOORS, introduction_program
from equicon.models.carranza.equations.moments import Moments
from equicon.models.carranza.estimation.primitives import industry_of
from equicon.models.carranza.estimation.supply import cost_parameters
from equicon.models.carranza.spec import cost_names
from equicon.program import Parameter, Program


def later_stages(data: Data) -> Stages:
    """The program of the introduction costs, if they are estimated."""
    return {} if data.spec.quality is None else {"supply": partial(supply_program, data)}


def supply_program(data: Data, fit: Result[Data] | None) -> Program:
    """The program at a converged fit's estimates. With no fit only its form is right."""
    if fit is None:
        return _outline(data)
    params = estimates_of(fit)
    moments = Moments(industry_of(data, params, fit.values["mean_utility"]), data.entrants)
    parameters = [replace(p, start=params[p.name]) for p in cost_parameters(data, moments)]
    return introduction_program(moments, parameters)


def _outline(data: Data) -> Program:
    settings, parameters = data.given_settings, []
    for name in cost_names(data.spec.seasons):
        given = settings.apply(Parameter(name, 1.0, FLOORS.get(name, -np.inf)))
        known = given.fixed or settings.has_start(name)
        parameters.append(given if known else replace(given, start=np.nan))
    program = introduction_program(Moments(_any_industry(data), data.entrants), parameters)
    program.notes.append(
        "It takes the estimates of demand, of marginal costs and of beliefs as data. They also "
        "give the starts that are blank here, and a lower bound for zeta_x."
    )
    return program


def _any_industry(data: Data) -> Industry:
    """An industry with the data's firms and periods, in which nothing costs or changes."""
    firms, periods, quality = len(data.entrants.firms), len(data.hazard), data.chosen_quality
    return Industry(
        alpha=1.0,
        taste=1 / float(np.ptp(quality)),
        brands=np.zeros(firms),
        traits=np.zeros((firms, 1)),
        chosen=0,
        costs=np.zeros((periods, 1)),
        trends=(Line(np.zeros(2), np.zeros((2, 2)), 0.0),),
        types=Types(np.ones(1), np.zeros(1), np.zeros(1), np.zeros((firms, 1)), *np.zeros((2, 1))),
        inclusive_values=np.zeros((1, periods)),
        belief=Line(np.zeros(2), np.zeros((2, 2)), 0.0),
        size=np.ones(periods),
        discount=data.spec.discount,
        horizon=data.spec.horizon,
        grid=quality_grid(quality),
    )
