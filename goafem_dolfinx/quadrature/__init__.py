"""Integrals of data over cells, with rules that follow jumps, kinks and small features."""
