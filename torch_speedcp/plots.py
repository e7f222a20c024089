"""Pictures of a calibration. They need matplotlib, the ``plot`` extra. Each takes ``ax=`` and returns the Axes."""

from torch_speedcp._evaluation.plots.coverage import plot_cell_coverage, plot_quantile_levels
from torch_speedcp._evaluation.plots.latent import plot_cross_validation, plot_latent_map
from torch_speedcp._evaluation.plots.over_time import plot_coverage_over_time
from torch_speedcp._evaluation.plots.sets import plot_intervals, plot_set_sizes

__all__ = [
    "plot_cell_coverage",
    "plot_coverage_over_time",
    "plot_cross_validation",
    "plot_intervals",
    "plot_latent_map",
    "plot_quantile_levels",
    "plot_set_sizes",
]
