"""Subdividing the initial mesh so that its facets follow the interfaces of the data."""
