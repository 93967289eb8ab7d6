"""Reports without the cost of their pictures."""

import pytest


@pytest.fixture
def unrendered(monkeypatch):
    """Every figure is made, but none is painted, which takes most of a report's time."""
    monkeypatch.setattr(
        "matplotlib.backends.backend_agg.FigureCanvasAgg.print_png",
        lambda _, file, **__: file.write(b"png"),
    )
