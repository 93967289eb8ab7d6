"""Goal functionals: a value, and its derivative as a load."""
