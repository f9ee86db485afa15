"""Time against error, as each method's setting for accuracy is varied."""

from benchmarks.archives import CASES, archive
from benchmarks.measuring import measure

SETTINGS = {
    "teraeof": {"tol": (1e-1, 1e-2, 1e-3, 1e-4)},
    "teraeof, cache=False": {"tol": (1e-1, 1e-2, 1e-3, 1e-4)},
    "scikit-learn": {"iterated_power": (3, 7, 10, 13)},
    "svd_compressed": {"n_power_iter": (4,)},
    "xeofs, lazy": {"random_state": (0,)},
}


def tradeoff(arguments):
    """Measure every method at each of its settings, and draw the curves."""
    path, answer = archive(arguments.folder, "maps", CASES["maps"])
    curves = {}
    for method, setting in SETTINGS.items():
        ((key, values),) = setting.items()
        for value in values:
            figures = measure(method, path, answer, arguments.repeats, settings={key: value})
            curves.setdefault(method, []).append((figures["seconds"], figures["error"]))
            yield "maps", f"{method}, {key}={value}", figures
    draw(curves, arguments.folder / "time-against-error.png")


def _label_twos_and_fives(value, _):
    """Return a minor tick's label, which is empty unless it begins with 2 or 5."""
    label = f"{value:g}"
    return label if label[0] in "25" else ""


def draw(curves, path):
    """Save a figure of each method's points of (seconds, error)."""
    from matplotlib.figure import Figure

    axes = Figure((6.4, 4), layout="constrained").subplots()
    for (method, points), marker in zip(curves.items(), "osD^v", strict=True):
        axes.loglog(*zip(*points, strict=True), marker=marker, label=method)
    axes.axhline(1e-6, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    axes.set(xlabel="seconds, reading included", ylabel="worst relative eigenvalue error")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(_label_twos_and_fives)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=110)
