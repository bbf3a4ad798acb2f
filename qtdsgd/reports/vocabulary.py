"""What papers call the methods, settings and metrics."""

from qtdsgd.algorithms import ABOUT
from qtdsgd.common.metrics import METRICS
from qtdsgd.settings.config import SETTINGS

SYMBOLS = {name: setting.symbol for name, setting in SETTINGS.items() if setting.symbol}
QUANTITIES = {name: metric.label for name, metric in METRICS.items()}


def published_name(algorithm: str) -> str:
    """Gives a method's name in papers. A user's method keeps its own."""
    return ABOUT[algorithm].label if algorithm in ABOUT else algorithm
