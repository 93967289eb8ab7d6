"""Families with inputs as they are known, and the questions of a designer.

A family states a quantity in closed form. ``inputs.py`` draws its parameters and samples them with
scipy.stats, and ``questions.py`` draws the goal.
"""
