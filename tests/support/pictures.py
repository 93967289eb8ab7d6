"""Reports without the cost of their pictures."""

import pytest


@pytest.fixture
def unrendered(monkeypatch):
    """Every figure is made, but none is painted, which takes most of a report's time."""
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(b"png")
    )
