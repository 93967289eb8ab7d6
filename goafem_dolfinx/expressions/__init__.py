"""Expressions as one graph: how it is built, evaluated, split, and bounded over simplices."""
