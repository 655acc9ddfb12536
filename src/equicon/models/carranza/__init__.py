"""Adoption of a durable good, and the introduction of new products (Carranza 2009)."""

from equicon.models.carranza.model import Carranza

__all__ = ["Carranza"]
