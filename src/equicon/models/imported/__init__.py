"""Users' own Pyomo models."""

from equicon.models.imported.model import PyomoModel, from_pyomo

__all__ = ["PyomoModel", "from_pyomo"]
