import numpy as np
import pytest
from references.storable_goods import redrawn_panel

import equicon
from equicon.models.hendel_nevo.demand import StorableDemand


@pytest.fixture(scope="session")
def brute_force():
    """A panel of two sizes whose purchases come from the brute-force solver, and its truth."""
    design = {"households": 60, "periods": 70, "types": 1, "brands": 3, "sizes": 2, "stores": 4}
    model = equicon.HendelNevo(simulation=design, demographics="suburban", consideration_sets=True)
    panel = redrawn_panel(model.tables, model.truth, np.random.default_rng(1))
    return model.on_same_data(panel=panel), model.truth


@pytest.fixture(scope="session")
def fit(brute_force):
    return brute_force[0].estimate()


@pytest.fixture(scope="session")
def tiny():
    """Two types on a grid coarse enough to write the program out."""
    return equicon.HendelNevo(
        simulation={"households": 8, "periods": 30, "types": 2, "brands": 2, "sizes": 2},
        **{"inventory_steps": 2, "capacity": 2, "shock_nodes": 2, "price_degree": 1},
        smoothing=0.2,
        burn_in=3,
    )


@pytest.fixture(scope="session")
def purchases_on():
    """Gives each product's purchases, from data that hold some prices and a fit's first step."""

    def purchases(fit, prices):
        products = fit.data.tables["products"].frame
        data = fit.data.replace(products=products.assign(prices=prices))
        vars(data.brands)["logit"] = fit.data.brands.logit
        return StorableDemand.at(data, fit.values, {}).fitted_shares

    return purchases
