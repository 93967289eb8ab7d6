"""The families by kind, and the problem that a family draws from a seed."""

from dataclasses import replace

from benchmarks.hard import (
    features,
    interfaces,
    limits,
    lognormal,
    manufactured,
    shapes,
    singular,
    stretched,
    tails,
    terms,
)
from benchmarks.hard.design import extremes, values
from benchmarks.hard.design.questions import DesignDice
from benchmarks.hard.dice import Dice
from benchmarks.hard.statement import Example
from benchmarks.hard.wide import duality, fields, layered, zones
from benchmarks.hard.wide.dice import WideDice
from benchmarks.hard.wide.singular import drawdown, radiator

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
    "geometry": (shapes.joint, shapes.rod, shapes.warped),
    "lognormal": (lognormal.zones, lognormal.strata, lognormal.flow_cell, lognormal.exchange),
}
FAMILIES = {family.__name__: family for families in KINDS.values() for family in families}
TUNING = range(7)
#: Nothing in the solver may be chosen by looking at these. After that has happened, move them on.
HELD_OUT = range(1015, 1020)

#: These have dice and seeds of their own, and true values that plain sampling cannot check.
WIDE = {
    family.__name__: family
    for family in (
        *(zones.chain, zones.bundle, zones.plaid, duality.mosaic),
        *(layered.barrier, layered.mound, drawdown, radiator, fields.ripples),
    )
}
WIDE_TUNING = range(24)
WIDE_HELD_OUT = range(2000, 2012)

#: These have dice of their own too, and the usual seeds.
DESIGN = {
    family.__name__: family
    for family in (
        *(values.products, values.decay, values.seams, values.plume, values.fabric, values.stack),
        *(extremes.ridge, extremes.wanderer, extremes.rivals, extremes.notch),
    )
}


def seeds(family: str) -> tuple[range, range]:
    """A family's tuning seeds, and its held-out ones."""
    return (WIDE_TUNING, WIDE_HELD_OUT) if family in WIDE else (TUNING, HELD_OUT)


def draw(family: str, seed: int) -> Example:
    """A family's problem, with how it is stated and solved."""
    dice = (WideDice if family in WIDE else DesignDice if family in DESIGN else Dice)(family, seed)
    example = (FAMILIES | WIDE | DESIGN)[family](dice)
    # A computed expansion keeps its symmetry to rounding only on a square along the axes.
    is_fixed = example.lognormal or family == "fabric"  # Its tensors are text.
    return replace(
        example,
        degree=dice.degree,
        rtol=dice.tolerance(example.rtol, example.leeway),
        from_file=dice.chance(0.5),
        rotation=dice.rotation() if dice.chance(0.3) and not is_fixed else None,
    )
