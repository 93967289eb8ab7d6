"""Goals that a coarse solution leaves flat, on meshes where bubbles understate its error."""

from dataclasses import replace

import numpy as np
from scipy import special

from benchmarks.hard import features, laws, singular, stretched
from benchmarks.hard.dice import LOOSEST, Dice
from benchmarks.hard.statement import Example, function
from benchmarks.hard.tails import transformed


def _affordable(dice: Dice, base: Example) -> float:
    """A relative error in the base's quantity that costs little."""
    return dice.tolerance(base.rtol, 3)


def limit(dice: Dice) -> Example:
    """Whether, or by how much, a quantity of little spread passes a limit."""
    # With each base, the spread over the error that it affords.
    bases = [stretched.thin_layer, stretched.aquitard, singular.corner, features.hot_spot]
    spreads = dict.fromkeys(bases, 2 if dice.dim == 2 else 10)
    if dice.dim == 2:  # In 3D, these take minutes to resolve a narrow spread.
        spreads |= {stretched.strip: 10, stretched.hole: 1, singular.kellogg: 20}
    base = (family := dice.pick(*spreads))(dice)
    share, wide = min(1.0, spreads[family] * _affordable(dice, base)), base.response
    base = replace(
        base,
        modes=[f"{share} * ({mode})" for mode in base.modes],
        response=lambda *y: wide(*(share * own for own in y)),
    )
    sign, odds = dice.pick(1, -1), dice.between(0.5, 0.9)
    at = laws.quantile(base.response, base.laws, 1 - odds if sign > 0 else odds)
    excess = f"{sign} * (q - {at})"
    if dice.chance(0.6):
        return transformed(
            base, f"{excess} > 0", lambda q: 1.0 * (sign * (q - at) > 0), at, LOOSEST
        )
    return transformed(base, f"max({excess}, 0)", lambda q: (sign * (q - at)).clip(0), at, LOOSEST)


def freeboard(dice: Dice) -> Example:
    """By how much u passes a level in a small box, where its error comes from a far singularity."""
    base = dice.pick(singular.kellogg, singular.corner)(dice)
    u, centre = function([*base.dirichlet.values()][-1]), dice.point(0.25)[:2]
    (t, weights), reach = special.roots_legendre(8), dice.size(1e-5, 1e-4)
    x, y = np.meshgrid(*(c + reach * t for c in centre))
    values = u(np.array([x.ravel(), y.ravel()]))
    mean, sign = np.outer(weights, weights).ravel() @ values / 4, dice.pick(1, -1)
    gap = (0.2 if dice.dim == 2 else 4) * _affordable(dice, base) * abs(mean)
    gap = max(gap, 2 * np.ptp(values))  # All of the box is past the level.
    goal = {
        "integrand": f"max({sign} * (u - {mean - sign * gap}), 0)",
        "region": f"max(abs(x - {centre[0]}), abs(y - {centre[1]})) < {reach}",
        "average": True,
    }
    truth = laws.Value(gap, 1e-12)  # u does not depend on the parameters.
    return replace(base, goal=goal, response=lambda *_: gap, truth=truth, rtol=LOOSEST)
