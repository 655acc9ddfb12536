"""What happens in a market of the user's own making."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from equicon.demand.labels import label_text
from equicon.demand.responses.estimated import Estimated
from equicon.demand.responses.experiments import Experiment, Options, Outcome
from equicon.demand.responses.interface import Demand
from equicon.demand.responses.supply import (
    Pricing,
    check_maximum,
    conduct,
    cost_warnings,
    searching,
)
from equicon.demand.responses.welfare import Welfare
from equicon.errors import InputError
from equicon.estimation.analysis import Analysis, Plot
from equicon.estimation.delta import INTERVAL_NOTE, DeltaEstimates


def counterfactual(
    estimated: Estimated,
    *,
    change: Mapping[str, Any] | None = None,
    remove: bool = False,
    where: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    foreseen: bool = False,
    beliefs: Literal["re-solved", "fixed"] = "re-solved",
    add: bool = False,
    tax: Any = None,
    tax_rate: Any = None,
    marginal_costs: Any = None,
    merge: Any = None,
    owners: str | None = None,
    reprice: bool = False,
    pricing: Pricing = "forward",
    by: Literal["product"] | None = None,
) -> Analysis:
    """Sales, prices and surplus after a change in products, prices, costs, taxes or owners.

    A new value is a formula in the columns, a number, or one number for each row.

    Args:
        estimated: The estimated demand.
        change: New values of columns that enter utility, in the selected rows.
        remove: Take the selected rows off the market.
        where: Select the rows with these values of some columns, by default all.
        start: The first period of the change.
        end: Its last period.
        foreseen: Whether it is announced in the first period of the data.
        beliefs: Whether consumers' law of motion is fitted again, or kept.
        add: Keep the selected rows, and add a copy of each to which the other changes apply.
        tax: A tax on each unit of the selected rows. A subsidy is negative.
        tax_rate: A tax as a fraction of the price that the firm receives.
        marginal_costs: Their new marginal costs. In a formula, `costs` are the implied ones.
        merge: The ids of firms that merge.
        owners: A column of the products with the new owners.
        reprice: Let firms choose new prices, but for those that `change` sets. New costs or
            owners imply it. Without it, taxes are passed on in full.
        pricing: As for `markups`.
        by: "product" for a table with one row for each of the data's.

    Raises:
        InputError: If an option names nothing in the data, options conflict, or no equilibrium is
            found.
    """
    options = Options(
        *(change or {}, remove, where or {}, start, end, foreseen, beliefs, add),
        *(tax, tax_rate, marginal_costs, merge, owners, reprice, pricing),
    )
    plan, markets = Experiment(estimated.demand, options), estimated.markets

    def statistics(demand: Demand) -> dict[str, ArrayLike]:
        outcome = plan.outcome(demand, solved, show)
        return _results(plan, outcome) | welfare.of(outcome.demand, outcome.new, outcome.old)

    wrong, doubts = np.zeros(len(markets.codes), bool), list[str]()
    if plan.before:
        wrong, doubts = cost_warnings(estimated.demand, plan.before)
    with searching(doubts) as show:
        solved = plan.outcome(estimated.demand, None, show)
        if solved.game:
            wrong = check_maximum(solved.game, solved.new, wrong[plan.source])
        welfare = Welfare(solved.demand, solved.new, solved.old, plan.change)
        found = estimated.with_std_errors(statistics, plan.change.columns)
    if by == "product":
        table = _by_product(plan, solved, found, wrong)
        plot = Plot(("new_shares", "shares"), "new_prices", "scatter", y_label="share")
    else:
        table = _by_date(plan, solved, found).assign(**welfare.columns(markets))
        kind: Literal["line", "scatter"] = "line" if markets.dynamic else "scatter"
        plot = Plot(("new_sales", "sales"), kind=kind, band=("lower", "upper"), y_label="sales")
    notes = (*doubts, *_description(plan, solved), *welfare.notes, INTERVAL_NOTE)
    return Analysis("Counterfactual", table, notes, plot, found.summary())


def _results(plan: Experiment, outcome: Outcome) -> dict[str, ArrayLike]:
    markets, (prices, new, margins) = plan.markets, outcome.new
    old, size = plan.padded(outcome.old.shares), markets.size[markets.codes]
    gained, sold, since = size * (new.shares - old), size * old, plan.since
    results: dict[str, ArrayLike] = {
        "new_shares": new.shares,
        "new_sales": markets.by_date(markets.total(new.shares)),
        "sales_change": gained[since].sum() / sold[since].sum(),
    }
    if plan.options.where or plan.options.add:
        chosen = since & plan.chosen
        results["new_selected_sales"] = markets.by_date(markets.total(new.shares * plan.chosen))
        if sold[chosen].any():
            results["selected_sales_change"] = gained[chosen].sum() / sold[chosen].sum()
    if outcome.game:
        both = since & plan.on_sale & (old > 0)
        results["mean_price_change"] = (prices[both] / markets.prices[both] - 1).mean()
        profit = since * (new.shares * margins - old * outcome.old_margins)
        results["profit_change"] = new.overall(markets.total(profit), plan.change.news)
    if plan.options.tax is not None or plan.options.tax_rate is not None:
        revenue = since * new.shares * (prices - plan.retained * (prices - plan.tax))
        results["tax_revenue"] = new.overall(markets.total(revenue), plan.change.news)
    return results


def _by_date(plan: Experiment, solved: Outcome, found: DeltaEstimates) -> pd.DataFrame:
    markets, old, new = plan.markets, plan.padded(solved.old.shares), solved.new.sales

    def mean(values: Any) -> Any:
        return markets.by_date(markets.total(values))

    columns = {"sales": mean(old)} | found.columns("new_sales")
    if "new_selected_sales" in found.values:
        columns["selected_sales"] = mean(old * plan.chosen)
        columns["new_selected_sales"] = found.values["new_selected_sales"]
    # Where surplus is not finite, the analysis of that name says why.
    with suppress(InputError):
        before = solved.old.surplus()
        after = np.where(markets.date >= plan.change.news, new.surplus(), before)
        levels = {"surplus": before, "new_surplus": after}
        columns |= {name: markets.by_date(level) for name, level in levels.items()}
    paid = np.where(plan.since, solved.new.prices, markets.prices)
    columns["mean_price"] = mean(old * markets.prices) / mean(old)
    columns["new_mean_price"] = mean(new.shares * paid) / mean(new.shares)
    return pd.DataFrame(columns, markets.index)


def _by_product(
    plan: Experiment, solved: Outcome, found: DeltaEstimates, wrong: Any
) -> pd.DataFrame:
    markets, old = plan.markets, plan.padded(solved.old.shares)
    prices = np.where(plan.since, solved.new.prices, markets.prices)
    columns = {
        "prices": np.where(plan.added, np.nan, markets.prices),
        "new_prices": np.where(plan.on_sale | ~plan.since, prices, np.nan),
        "shares": old,
        **found.columns("new_shares"),
    }
    columns |= {"profit_maximum": ~wrong} if solved.game else {}
    columns |= {"added": plan.added} if plan.options.add else {}
    return markets.by_row(columns)[~plan.added | plan.rows]


def _moves(plan: Experiment, solved: Outcome) -> Iterator[str]:
    """What the new values do to the selected rows, which shows a level given for a change."""
    markets, rows = plan.markets, plan.rows
    pairs = {name: (markets.table.numbers(name), new) for name, new in plan.change.columns.items()}
    if solved.game and plan.options.marginal_costs is not None:
        costs = (solved.game.break_even - plan.tax) * plan.retained
        pairs["marginal_costs"] = markets.prices - solved.old_margins, costs
    for name, (old, new) in pairs.items():
        if not (name == markets.price and solved.game and plan.free[rows].any()):
            before, after = old[rows].mean(), new[rows].mean()
            yield f"Their mean of '{name}' goes from {before:.4g} to {after:.4g}."


def _description(plan: Experiment, solved: Outcome) -> list[str]:
    options, markets, rows = plan.options, plan.markets, plan.rows
    verb = "Removed" if options.remove else "Added" if options.add else "Changed"
    done = [f"{verb}: {rows.sum():,} of {(~plan.added).sum():,} rows."] * options.alters_rows
    done += _moves(plan, solved)
    done += [f"Firms choose their prices {plan.ownership or 'again'}."] * options.reprices
    sales = "Sales are shares of all households. Their changes are fractions of all sales"
    money = "Profit and tax revenue are money for each household, and the mean over markets."
    if markets.dynamic:
        when = label_text(markets.index[plan.change.news])
        learned = (
            f"Consumers learn of it in period {when}, and their beliefs are {options.beliefs}."
        )
        done += [learned] * bool(done)
        sales += f" from period {when} on"
        money = f"Profit and tax revenue are present values in period {when}, for each household."
    taxed = options.tax is not None or options.tax_rate is not None
    return [
        " ".join(done) or "Nothing is changed: set 'change', 'remove', 'tax' or 'merge'.",
        f"{sales}. Prices are those that consumers pay, and their means have sales as weights.",
        *[money] * (taxed or options.reprices),
        *(conduct(plan.before) if plan.before else []),
    ]
