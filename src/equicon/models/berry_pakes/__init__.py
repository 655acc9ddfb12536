"""The pure characteristics model (Berry and Pakes 2007)."""

from equicon.models.berry_pakes.model import BerryPakes

__all__ = ["BerryPakes"]
