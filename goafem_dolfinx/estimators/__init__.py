"""A posteriori error estimators. ``paper.py`` is the published one, and the rest the default.

The default has its formula in ``bar.py``, its terms in ``calibrated.py`` and its two passes in
``default.py``. docs/internals/estimator.md leads from each factor of the bar to its function.
"""
