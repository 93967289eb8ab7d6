"""Families with wide inputs: ln a with a standard deviation up to 3, or ranges up to four decades.

A family states a positive quantity, and ``questions.py`` draws the goal. True values come from
``nested.py`` for up to three inputs, and from ``sums.py`` for many zones.
"""
