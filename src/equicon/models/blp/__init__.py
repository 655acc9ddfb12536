"""Static random-coefficients logit (Berry, Levinsohn and Pakes 1995)."""

from equicon.models.blp.model import BLP

__all__ = ["BLP"]
