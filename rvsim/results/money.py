"""What a result says of its money: the currency, the prices that were assumed, a year's worth."""

from collections.abc import Mapping
from typing import Any

from rvsim.grid.objective import Objective

_YEAR_HOURS = 8760
_LEAST_HOURS = 7 * 24 - 1  # a week has every kind of day; its clock may skip an hour


def money_facts(prices: Objective | None) -> dict[str, Any]:
    """Return the keys of `summary.json` and `compare.json` that describe the prices."""
    if prices is None:
        return {}
    assumed = {name: getattr(prices, name) for name in prices.assumed}
    return {"currency": prices.currency, "assumed_prices": assumed}


def per_year(money: float, hours: int) -> float | None:
    """Scale the money of so many hours to a year, if they are enough for that."""
    return money * _YEAR_HOURS / hours if hours >= _LEAST_HOURS else None


def unit(result: Mapping[str, Any]) -> str:
    """Return what follows an amount of a summary's or a comparison's money."""
    return f" {result['currency']}" if result.get("currency") else ""


def yearly_words(money: float, hours: int, result: Mapping[str, Any]) -> str:
    """Return `N a year` with how it was found, or nothing for a short run."""
    if (yearly := per_year(money, hours)) is None:
        return ""
    scaled = f", scaled from {hours / 24:.0f} days" * (hours != _YEAR_HOURS)
    return f"{yearly:,.0f}{unit(result)} a year{scaled}"


def assumed_sentence(result: Mapping[str, Any]) -> str:
    prices = [f"{name} = {price:g}" for name, price in result.get("assumed_prices", {}).items()]
    if not prices:
        return ""
    return f"The money rests on assumed prices ({', '.join(prices)}); give yours in [objective]."
