"""Mesh files: a reader for each format, and the way from their contents to simplices."""
