"""Durable goods as optimal stopping (Melnikov 2001)."""

from equicon.models.melnikov.model import Melnikov

__all__ = ["Melnikov"]
