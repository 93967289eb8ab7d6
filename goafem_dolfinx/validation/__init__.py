"""Two independent checks of a finished run: a reference solution, and Monte Carlo sampling."""

from goafem_dolfinx.validation.record import MonteCarlo, Reference, Validation

__all__ = ["MonteCarlo", "Reference", "Validation"]
