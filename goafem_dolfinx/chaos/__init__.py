"""The parameter domain: distributions, multi-indices and polynomial expansions."""
