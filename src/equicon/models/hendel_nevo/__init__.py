"""Storable goods: Hendel and Nevo (2005)."""

from equicon.models.hendel_nevo.model import HendelNevo

__all__ = ["HendelNevo"]
