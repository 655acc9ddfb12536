"""Durable goods with repeat purchase (Gowrisankaran and Rysman 2012)."""

from equicon.models.gowrisankaran_rysman.model import GowrisankaranRysman

__all__ = ["GowrisankaranRysman"]
