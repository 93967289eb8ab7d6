"""Mesh files: a reader for each format, and the way from their contents to simplices.

A reader is a function from a path to ``Contents``, and is listed in ``reading._READERS``. Its
docstring says why no library does its job.
"""
