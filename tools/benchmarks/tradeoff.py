"""Time against error, as each method's setting for accuracy is turned."""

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
    made, curves = archive(arguments.folder, "maps", CASES["maps"]), {}
    for method, turned in SETTINGS.items():
        ((key, values),) = turned.items()
        for value in values:
            figures = measure(method, *made, arguments.repeats, settings={key: value})
            curves.setdefault(method, []).append((figures["seconds"], figures["error"]))
            yield "maps", f"{method}, {key}={value}", figures
    draw(curves, arguments.folder / "time-against-error.png")


def draw(curves, path):
    from matplotlib.figure import Figure

    axes = Figure((6.4, 4), layout="constrained").subplots()
    for (method, points), marker in zip(curves.items(), "osD^v", strict=True):
        axes.loglog(*zip(*points, strict=True), marker=marker, label=method)
    axes.axhline(1e-6, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    axes.set(xlabel="seconds, reading included", ylabel="worst relative eigenvalue error")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:g}"[0] in "25"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=110)
