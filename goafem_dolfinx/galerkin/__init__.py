"""The multilevel Galerkin space and its linear system."""
