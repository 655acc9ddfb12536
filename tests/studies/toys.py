"""Tiny models whose answers are known in closed form. Workers get this file as text."""

import os
import signal
import time

import numpy as np
import pandas as pd

from equicon.api.custom import CustomModel
from equicon.program import Index, Parameter, data


class Mean(CustomModel):
    """The mean of y. A sample's first value decides whether it meets with `trouble`."""

    trouble: str = "none"
    pause: float = 0.0

    def equations(self, program):
        y = self.tables["panel"].numbers("y")
        row = Index("row", len(y))
        level = program.define("level", program.parameter(Parameter("mean", 0.5)))
        program.match_moments(data(y, row) - level, over=row, steps=1)

    def simulate(self, simulation):
        y = sample(simulation.get("seed", 0), simulation.get("size", 30))
        if simulation.get("seed"):
            time.sleep(self.pause)
            if self.trouble == "crash" and y[0] > 2:
                os.kill(os.getpid(), signal.SIGKILL)
            if self.trouble == "raise" and y[0] > 2:
                raise ZeroDivisionError("unlucky sample")
        return {"panel": pd.DataFrame({"y": y})}, {"mean": 1.0}

    def resample(self, fit, random):
        """Rows are drawn with replacement."""
        frame = self.tables["panel"].frame
        rows = random.integers(len(frame), size=len(frame))
        return self.on_same_data(panel=frame.iloc[rows].reset_index(drop=True))


class Wells(CustomModel):
    """(x² − 1)² + 0.09 (x − 1)², which is zero at 1 and has a worse minimum near −1."""

    table_keys = ()
    default: float = -0.8

    def equations(self, program):
        x = program.parameter(Parameter("x", self.default, scale=1.5))
        square = program.define("square", x * x)
        program.minimize_squares(square - 1, 0.3 * (x - 1))


def sample(seed, size=30):
    return np.random.default_rng(seed).normal(1.0, 1.0, size)
