"""Inverts the shares of 100 seeded large markets from a cold start, and times each.

usage: python benchmarks/berry_pakes_inversion.py [MARKETS]

Each market has the paper's prices of section 5.1, 95 to 165 products, ξ uniform on ±1.5, 500 draws
at the normal's quantiles, and products with a share under 1e-7 left out.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy.special import ndtri

import equicon
from equicon.models.berry_pakes.equations.newton import newton

count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
agents = pd.DataFrame({"weights": 1 / 500, "nodes0": ndtri((np.arange(500) + 0.5) / 500)})
design = {"markets": count, "min_products": 95, "max_products": 165, "xi_range": 1.5}
model = equicon.BerryPakes(linear="1 + x", random="0 + x", agents=agents, simulation=design)
rows = []
for market in model._data.markets:
    began = time.process_time()
    found = newton(market, np.ones(2))
    seconds = time.process_time() - began
    error = np.abs(np.log(found.shares / market.shares)[1:]).max()
    rows.append((len(market.rows), market.shares[1:].min(), found.iterations, error, seconds))
table = pd.DataFrame(rows, columns=["products", "least share", "steps", "error", "seconds"])
print(table.agg(["min", "median", "max"]).to_string(float_format="{:.3g}".format))
print(f"{(table['error'] <= 1e-10).sum()} of {count} markets are within 1e-10 in log shares.")
