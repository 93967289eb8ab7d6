"""The levels of a sampled run: what each measures, how the next is planned, and when it stops."""
