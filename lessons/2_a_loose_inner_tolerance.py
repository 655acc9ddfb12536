# %% [markdown]
# # 2. How a loose inner tolerance corrupts NFXP
#
# The inner loop of a nested fixed point is where the time goes, so it is tempting to stop it
# early. Dubé, Fox and Su (2012) showed what that can cost: a loose inner tolerance gives wrong
# estimates, and changed their mean own-price elasticity by a factor of about two.
#
# We repeat the experiment on Nevo's (2000) cereal data, which come with PyBLP: `pip install pyblp`.
#
# ## The right answer
#
# MPEC has no inner loop, and so no inner tolerance.

# %%
import numpy as np
import pandas as pd
import pyblp
from scipy.optimize import minimize

import equicon

products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).assign(constant=1.0)
agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)

# Each parameter multiplies a characteristic and a trait of the consumer. The starts are Nevo's.
tastes = {
    "sigma[constant]": ("constant", "nodes0", 0.3302),
    "sigma[prices]": ("prices", "nodes1", 2.4526),
    "sigma[sugar]": ("sugar", "nodes2", 0.0163),
    "sigma[mushy]": ("mushy", "nodes3", 0.2441),
    "pi[constant, income]": ("constant", "income", 5.4819),
    "pi[constant, age]": ("constant", "age", 0.2037),
    "pi[prices, income]": ("prices", "income", 15.8935),
    "pi[prices, income_squared]": ("prices", "income_squared", -1.2),
    "pi[prices, child]": ("prices", "child", 2.6342),
    "pi[sugar, income]": ("sugar", "income", -0.2506),
    "pi[sugar, age]": ("sugar", "age", 0.0511),
    "pi[mushy, income]": ("mushy", "income", 1.265),
    "pi[mushy, age]": ("mushy", "age", -0.8091),
}
characteristics, traits, start = map(list, zip(*tastes.values(), strict=True))

model = equicon.BLP(
    products.drop(columns="constant"),
    agents=agents,
    linear="0",
    absorb="product_ids",
    random="1 + prices + sugar + mushy",
    demographics="0 + income + income_squared + age + child",
    steps=1,
    start=dict(zip(tastes, start, strict=True)),
)
mpec = model.estimate(starts=1)
print(mpec)

# %% [markdown]
# ## The textbook's NFXP
#
# Now the same estimator with their kind of search: BLP's contraction inside, started from the last
# answer, and outside a quasi-Newton method with the analytic gradient, here SciPy's BFGS. The
# arrays are indexed by 94 markets, 24 products and 20 consumers.

# %%
x = products[characteristics].to_numpy().reshape(94, 24, -1)
trait = agents[traits].to_numpy().reshape(94, 20, -1).transpose(0, 2, 1)
shares, prices = (products[name].to_numpy().reshape(94, 24) for name in ("shares", "prices"))
logit = shares / (1 - shares.sum(axis=1, keepdims=True))

# Taking each product's mean out of the instruments absorbs the product effects.
instruments = products.filter(like="demand_instruments").to_numpy().reshape(94, 24, -1)
basis = np.linalg.qr((instruments - instruments.mean(axis=0)).reshape(94 * 24, -1))[0]


def invert(theta, exp_delta, tolerance):
    """The inner loop. Returns exp(δ), and each consumer's choice probabilities."""
    exp_mu = np.exp((x * theta) @ trait)
    for _ in range(2000):
        outside = 1 / (1 + exp_delta[:, None, :] @ exp_mu)
        ratio = shares / (exp_delta * (exp_mu @ outside.mT)[:, :, 0] / 20)
        exp_delta = exp_delta * ratio
        if not np.abs(ratio - 1).max() > tolerance:
            break
    return exp_delta, exp_delta[:, :, None] * exp_mu * outside


def gmm(exp_delta):
    """The objective, and the mean price coefficient that minimises it."""
    moments, slope = np.log(exp_delta).ravel() @ basis, prices.ravel() @ basis
    alpha = slope @ moments / (slope @ slope)
    return ((moments - alpha * slope) ** 2).sum(), alpha


def judged(theta):
    """What some parameters imply, with the shares inverted exactly."""
    exp_delta, choice = invert(theta, logit, 1e-14)
    objective, alpha = gmm(exp_delta)
    own_alpha = alpha + (theta * (np.array(characteristics) == "prices")) @ trait
    # Each consumer's own-price elasticity. A product's is their mean, weighted by who buys it.
    elasticities = own_alpha[:, None, :] * prices[:, :, None] * (1 - choice)
    return {
        "objective": objective,
        "price coefficient": alpha,
        "consumers' elasticity": elasticities.mean(),
        "products' elasticity": np.average(elasticities, axis=2, weights=choice).mean(),
    }


def gradient(exp_delta, choice):
    """The objective's exact gradient, if `exp_delta` fits the shares."""
    xi = np.log(exp_delta) - gmm(exp_delta)[1] * prices
    pull = 2 * (basis @ (xi.ravel() @ basis)).reshape(94, 24, 1)
    jacobian = np.eye(24) * choice.sum(axis=2)[:, :, None] - choice @ choice.mT
    weights = np.linalg.solve(jacobian, pull)
    moved = choice * (weights - (weights * choice).sum(axis=1, keepdims=True))
    return -((moved @ trait.mT) * x).sum(axis=(0, 1))


def textbook_nfxp(first, inner, outer):
    last = logit

    def objective(theta):
        nonlocal last
        exp_delta, choice = invert(theta, last, inner)
        if not np.isfinite(value := gmm(exp_delta)[0]):
            return 1e10, np.zeros(len(theta))
        last = exp_delta
        # The search sees the objective for each observation.
        return value / shares.size, gradient(exp_delta, choice) / shares.size

    with np.errstate(all="ignore"):
        search = minimize(objective, first, jac=True, method="BFGS", options={"gtol": outer})
    return judged(search.x) | {"reports success": search.success}


# Three random starts, and for each three pairs of an inner and an outer tolerance.
starts = np.random.default_rng(0).standard_normal((3, len(start))) * np.minimum(1, np.abs(start))
tolerances = {"loose inner": (1e-4, 1e-6), "loose both": (1e-4, 1e-2), "tight": (1e-14, 1e-6)}
results = {
    (name, number): textbook_nfxp(first, *pair)
    for name, pair in tolerances.items()
    for number, first in enumerate(starts, 1)
}
best = judged(mpec.params["estimate"][list(tastes)].to_numpy())
results["MPEC", 1] = best | {"reports success": mpec.converged}
results = pd.DataFrame.from_dict(results, orient="index").rename_axis(["tolerances", "start"])
print(results.round(2).to_string())

# %% [markdown]
# This is their finding, in three parts.
#
# - With a loose inner tolerance the search never converges. It stalls at an objective near 15.5,
#   where the minimum is 4.56, and at a price coefficient near -32, which is half the right one.
#   All three starts stall at nearly the same place, so trying more starts would reassure you.
# - Loosening the outer tolerance too makes the complaint go away. The search then reports success,
#   at a different wrong point from each start.
# - With tight tolerances every start reaches MPEC's answer.
#
# ## What it does to the elasticities
#
# The mean consumer's own-price elasticity is -7.8 at the minimum, and -3.9 where the loose search
# stalls. That is a factor of two, like theirs. The elasticity of a product's sales weights each
# consumer by her chance of buying it, and those who care most about price buy least. Its mean moves
# only from -3.62 to -3.70. So the loose search is wrong about who is sensitive to price, and a
# plausible elasticity of sales is no sign that a search worked.
#
# ## Why
#
# The formula for the gradient is exact only where the shares are fitted. With an error in δ, the
# objective and its gradient no longer belong to the same function, and a line search that trusts
# one finds no fall in the other. That bites where the objective is flat, as it is in the long
# valley that leads to this minimum. Here is the error that the inner loop leaves in the objective,
# beside what is still to be gained from a point near the minimum.

# %%
answer = mpec.params["estimate"][list(tastes)].to_numpy()
near = answer * np.where(np.abs(answer) > 20, 0.999, 1)
exact = judged(near)["objective"]
print(f"what is left to gain: {exact - best['objective']:.1e}")
for tolerance in (1e-2, 1e-4, 1e-8):
    error = gmm(invert(near, logit, tolerance)[0])[0] - exact
    print(f"error at a tolerance of {tolerance:.0e}: {abs(error):.1e}")

# %% [markdown]
# Equicon's own NFXP takes Newton steps inside and has the exact Hessian outside, so it finds the
# minimum even at 1e-2. It still does not call a point converged unless every equation holds there
# to 1e-8.

# %%
loose = model.estimate("nfxp", solver={"nfxp": {"inner_tolerance": 1e-2}}, starts=1)
print(f"converged: {loose.converged}; {loose.status}")
print(f"largest violation {loose.max_violation:.0e}, objective {loose.objective:.4f}")

# %% [markdown]
# ## Exercises
#
# 1. Start every inner loop afresh from `logit`, in place of `last`. Plot the objective along one
#    parameter at 1e-2, finely. Where do its jumps come from?
# 2. Leave out `jac=True` and the gradient, so that the search takes differences with a step of
#    1e-8. How tight must the inner tolerance be now?
# 3. Run `textbook_nfxp(start, 1e-4, 1e-6)` from Nevo's own start, without dividing by the number of
#    observations. Does it still stall? What does that say of a tolerance that worked once?
