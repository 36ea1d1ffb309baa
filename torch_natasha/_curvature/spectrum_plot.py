"""The picture of a spectrum. Only this module needs matplotlib."""

from torch import Tensor

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Plotting a spectrum needs matplotlib: pip install matplotlib") from error


def draw(
    grid: Tensor, density: Tensor, bottom: list[float], top: list[float], title: str
) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    whole, low, high = figure.subplots(1, 3, width_ratios=[3, 1, 1])
    extremes = density[[int((grid - value).abs().argmin()) for value in (bottom[0], top[0])]]
    floor = max(float(extremes.min()) / 30, float(density.max()) * 1e-14)
    whole.fill_between(grid.numpy(), floor, density.clamp_min(floor).numpy(), color="0.6", lw=0)
    whole.axvline(0, color="black", lw=0.6)
    whole.set(xlabel="Eigenvalue", ylabel="Density", yscale="log", ylim=(floor, None))
    # On one axis, a network's largest eigenvalue would hide the sign of its lowest.
    for panel, values, name, colour in (
        (low, bottom, "Lowest", "C3"),
        (high, top, "Highest", "C0"),
    ):
        whole.plot(values, [1.5 * floor] * len(values), "^", color=colour)
        panel.bar(range(1, len(values) + 1), values, color=colour)
        panel.axhline(0, color="black", lw=0.6)
        panel.set(xlabel=f"{name} eigenvalues")
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    figure.suptitle(title, fontsize="medium", wrap=True)
    return figure
