"""The families by kind, and the problem that a family draws from a seed."""

from dataclasses import replace

from benchmarks.hard import (
    features,
    interfaces,
    limits,
    lognormal,
    manufactured,
    singular,
    stretched,
    tails,
    terms,
)
from benchmarks.hard.dice import Dice
from benchmarks.hard.statement import Example

KINDS = {
    "jumps": (interfaces.series, interfaces.slanted, interfaces.inclusion),
    "features": (
        *(features.fault, features.channel, features.well),
        *(features.inlet, features.hot_spot, features.probe),
    ),
    "flat": (tails.shortfall, tails.excess, limits.limit, limits.freeboard),
    "probabilities": (tails.step, tails.many_layers),
    "modes": (tails.strong_mode, tails.u_shaped),
    "cells": (stretched.strip, stretched.thin_layer, stretched.aquitard, stretched.hole),
    "singularities": (singular.checkerboard, singular.kellogg, singular.corner),
    "terms": (
        *(terms.wall, terms.leaky, terms.pumping, terms.fin),
        *(manufactured.bedding, manufactured.junction),
    ),
    "lognormal": (lognormal.zones, lognormal.strata, lognormal.flow_cell, lognormal.exchange),
}
FAMILIES = {family.__name__: family for families in KINDS.values() for family in families}
TUNING = range(7)
#: Nothing in the solver may be chosen by looking at these. After that has happened, move them on.
HELD_OUT = range(1015, 1020)


def draw(family: str, seed: int) -> Example:
    """A family's problem, with how it is stated and solved."""
    dice = Dice(family, seed)
    example = FAMILIES[family](dice)
    # A computed expansion keeps its symmetry to rounding only on a square along the axes.
    return replace(
        example,
        degree=dice.degree,
        rtol=dice.tolerance(example.rtol, example.leeway),
        from_file=dice.chance(0.5),
        rotation=dice.rotation() if dice.chance(0.3) and not example.lognormal else None,
    )
