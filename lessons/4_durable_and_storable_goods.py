# %% [markdown]
# # 4. Why a static model gets durable goods wrong, and storable ones
#
# A static model says that whoever does not buy today prefers the outside good. But someone who
# does not buy a camcorder may own one already, or be waiting for a better one. Someone who does not
# buy detergent has some in the cupboard. In both cases the value of not buying moves over time, and
# it moves with past and expected prices.
#
# ## Durable goods
#
# We simulate the model of Gowrisankaran and Rysman (2012), in which prices fall and quality rises,
# and estimate it twice: as it is, and as a static logit with the same instruments. Consumers have
# the same tastes, so any difference is due to the dynamics alone.

# %%
import pandas as pd

import equicon

keys = {"linear": "1 + x1 + x2", "price": "log(prices)", "steps": 1}
durable = equicon.GowrisankaranRysman(
    **keys, discount=0.99, simulation={"periods": 48, "products": 12, "truth": {"constant": 0.13}}
)
dynamic = durable.estimate(starts=1)

products = durable.tables["products"].frame
static = equicon.BLP(products.assign(market_ids=products["period_ids"]), **keys).estimate(starts=1)

# A static coefficient values a characteristic over the good's whole life, and a dynamic one for a
# single period.
lifetime = pd.Series({"x1": 1 / (1 - durable.discount), "x2": 1 / (1 - durable.discount)})
lifetime["log(prices)"] = 1.0
coefficients = pd.DataFrame(
    {
        "truth": pd.Series(durable.truth) * lifetime,
        "dynamic": dynamic.params["estimate"] * lifetime,
        "static": static.params["estimate"],
        "static std_error": static.params["std_error"],
    }
).loc[lifetime.index]
print(coefficients.round(3))

# %% [markdown]
# The static model sees products get better and cheaper while sales do not rise to match. It knows
# nothing of waiting or of owners, so it concludes that people care little for price and quality.
# What it cannot explain goes into unobserved quality, which then drifts over time, as it should not
# if the instruments are valid.

# %%
drift = pd.DataFrame({"static": static.rows["xi"], "dynamic": dynamic.rows["xi"] * lifetime["x1"]})
print(drift.groupby(((products["period_ids"] + 11) // 12).rename("year")).mean().round(2))

# %% [markdown]
# A static model also has only one elasticity, and a durable good has two. If all prices rise for
# one month, buyers wait, and many of the lost sales come back. If they rise for good, waiting does
# not help, and sales fall by less.

# %%
response = dynamic.analyze("elasticities")
print(response.summary.round(2))
response.figure()

# %% [markdown]
# ## Storable goods
#
# In the model of Hendel and Nevo (2005), households stock up when detergent is on sale. A price cut
# then brings purchases forward, and a static logit reads that as more consumption. But a merger or
# a tax changes the price in every week, when there is nothing to bring forward.
#
# The table divides the static logit's mean elasticities by the long-run ones.

# %%
panel = {"households": 60, "periods": 60, "types": 1}
storable = equicon.from_spec("detergent", effects="brand:size", simulation=panel)
stockpiling = storable.estimate("nfxp", starts=1)
bias = stockpiling.analyze("static-bias").summary["estimate"]
print(bias.round(2))

# %% [markdown]
# In the data, what a sale displaces is mostly a later week's purchase. The static model files that
# under "no purchase", so it overstates substitution to the outside good, and understates it to
# rival products by a wide margin. A merger simulation built on it would find too little harm. The
# own-price elasticity suffers from both errors, and can come out either way.
#
# The spacing of purchases shows the cupboard at work. If the chance of buying were constant, the
# shortest gap would be the most common. A household that has just bought waits longer.

# %%
stockpiling.analyze("durations").figure()

# %% [markdown]
# ## Exercises
#
# 1. Add `absorb="period_ids"` to the static model of camcorders. Which coefficients does that
#    repair? Which elasticity can it no longer give?
# 2. Find the temporary and permanent elasticities of one product, with the option `product`. Why
#    are they so much closer than the industry's?
# 3. Lower the true `constant` to 0.05, so that few households ever buy. What happens to the
#    static model's bias, and why?
# 4. Compare the static and long-run margins, from `stockpiling.analyze("margins")`.
