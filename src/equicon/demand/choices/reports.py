"""What a converged fit says of its micro moments and its marginal costs."""

from __future__ import annotations

import numpy as np

from equicon.demand.choices.data import ChoiceData
from equicon.demand.choices.micro import sampling_noise
from equicon.estimation.run import Estimate

# A mean this many standard errors from the survey's is not a matter of chance.
_MISSED = 4.0


def with_choice_reports(data: ChoiceData, estimate: Estimate) -> Estimate:
    """The estimate with the fit of each micro moment, and warnings of bad fits and costs."""
    assert estimate.rows is not None
    system, x = estimate.solution.system, estimate.solution.x
    details, notes = {}, list[str]()
    if data.micro_moments:
        means = system.evaluate(system.program.outputs["micro_means"], x)
        errors = np.linalg.norm(sampling_noise(data, system, x), axis=1)
        rows = list(zip(data.micro_moments, data.micro_values, means, errors, strict=True))
        details["micro_moments"] = {
            f"{at}. {moment.name}": {"survey": value, "model": mean, "std_error": error}
            for at, (moment, value, mean, error) in enumerate(rows, 1)
        }
        notes += [
            f"The model misses the micro moment '{moment.name}' by {abs(mean - value) / error:.1f} "
            f"standard errors: {mean:.4g} against {value:.4g}. Free a parameter that bears on it."
            for moment, value, mean, error in rows
            if abs(mean - value) > _MISSED * error
        ]
    if data.firms is not None and (wrong := (estimate.rows["cost"] <= 0).to_numpy()).any():
        why = " Their logs do not exist, so these estimates cannot be used." * data.spec.log_costs
        notes.append(
            f"Marginal cost is not positive in {data.panel.table.rows(wrong)} of "
            f"{data.panel.table.name}, where demand is too inelastic for the prices.{why} Check "
            "'firm_ids', and the instruments for price."
        )
    return estimate.adding(notes, **details)
