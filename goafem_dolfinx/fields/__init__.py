"""Data that vary in space, and random fields made of them."""
