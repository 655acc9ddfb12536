"""Small markets for the tests of reading, and the ways to estimate and to refuse them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import equicon
from equicon.data.tables.reading import read_tables

KEYS = {"linear": "1 + size", "random": "0 + size", "draws": 8, "steps": 1}
KEYS |= {"fixed": {"sigma[size]": 0.3}}
CITIES = ["Köln", "Zürich", "São Paulo", "Århus", "Orléans", "Málaga"]
SMALL = {
    "berry-pakes": {"simulation": {"markets": 8, "max_products": 5}, "draws": 10},
    "blp": {"simulation": {"markets": 8, "products": 5}, "nodes": 3},
    "carranza": {"simulation": {"periods": 12, "products": 8}, "draws": 10},
    "gowrisankaran-rysman": {
        "simulation": {"periods": 12, "products": 4, "regions": 2},
        "draws": 3,
    },
    "hendel-nevo": {
        "simulation": {
            "households": 20,
            "periods": 30,
            "types": 1,
            "stores": 2,
            "brands": 2,
            "sizes": 2,
        }
    },
    "melnikov": {"simulation": {"periods": 30}},
    "rust": {"simulation": {"buses": 10, "months": 120}},
}


def market():
    """Six markets of unequal size, in which products leave and come back."""
    random = np.random.default_rng(0)
    rows = [(c, p) for at, c in enumerate(CITIES) for p in range(1, 9) if (at + p) % (at + 3)]
    frame = pd.DataFrame(rows, columns=["market_ids", "product_ids"])
    size, cost, xi = random.standard_normal((3, len(frame)))
    prices = np.round(1500 + 300 * cost + 100 * size + 50 * xi, 2)
    return frame.assign(
        firm_ids=frame["product_ids"] % 3,
        shares=np.round(np.exp(-1.5 + 0.4 * size - 0.0015 * prices + 0.1 * xi), 8),
        prices=prices,
        size=size.round(4),
        demand_instruments0=cost.round(4),
        demand_instruments1=(cost**2).round(4),
    )


def history(periods=range(1, 7)):
    """The same, with the markets as periods."""
    frame = market()
    labels = dict(zip(CITIES, periods, strict=True))
    return frame.assign(period_ids=frame.pop("market_ids").map(labels))


def static(products, **keys):
    return equicon.BLP(products, **KEYS | keys)


def dynamic(products, **keys):
    return equicon.GowrisankaranRysman(products, **{"linear": "1 + size", "steps": 1} | keys)


@cache
def simulated(name):
    return equicon.from_spec(name, **SMALL[name]).on_same_data()


def said(model):
    """What every fit of a model says about its input."""
    model.program()
    data = model._data
    notes = [note for table in data.tables.values() for note in table.notes]
    return " ".join([*notes, *data.usage.warnings, *data.warnings])


def estimates(model):
    """The estimates and their standard errors, of a fit that must converge."""
    fit = model.estimate("nfxp")
    assert fit.converged, fit.status
    return fit.params.to_numpy()


def table_of(source, **options):
    return read_tables({"products": source}, {}, **options)["products"]


def refusal(build, *arguments, **keys):
    """The message with which something is refused."""
    with pytest.raises(equicon.InputError) as caught:
        build(*arguments, **keys)
    assert type(caught.value) is equicon.InputError
    return str(caught.value)


def saved(folder, content, name="products.csv"):
    """A file that holds a frame as CSV, or some text or bytes."""
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def changed(frame, column, rows, value):
    """A copy with one value in some rows of a column."""
    frame = frame.astype({column: object})
    frame.loc[rows, column] = value
    return frame
