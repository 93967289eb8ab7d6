"""A posteriori error estimators. ``paper.py`` is the published one, and the rest the default.

Read the default from its formula in ``bar.py``, and its main routine in ``calibrated.py``.
docs/error-bar.md leads from each factor of the bar to its function.
"""
