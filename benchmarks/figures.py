"""Saving the benchmarks' pictures."""

from pathlib import Path
from typing import Any


def save(figure: Any, path: Path, colours: int) -> None:
    """Write a PNG file with a small palette."""
    from PIL import Image

    figure.savefig(path, dpi=100)
    image = Image.open(path).convert("RGB").quantize(colours, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)
