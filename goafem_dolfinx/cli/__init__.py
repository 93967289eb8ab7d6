"""The command line and the problem file."""
