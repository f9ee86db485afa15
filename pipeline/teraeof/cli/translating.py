"""From a command's settings to the arguments of the Python functions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from teraeof import weights
from teraeof.cf import axes
from teraeof.cli import flags
from teraeof.cli.console import Console
from teraeof.cli.parser import Settings
from teraeof.errors import InputError, check_choice, unknown
from teraeof.graph import cluster
from teraeof.graph.cluster import dashboard_link, memory_size
from teraeof.options import Options, whole_number
from teraeof.sources import locations
from teraeof.sources.datasets import open_source
from teraeof.sources.selection import SELECTORS
from teraeof.weights.metric import NAMED

_SAME = (
    "dim",
    "missing_value",
    "allow_absent_chunks",
    "csv",
    "base_period",
    "harmonics",
    "detrend",
)
_SAME += ("standardize", "solver", "tol", "max_passes", "seed")  # type: ignore[assignment]


def picked(settings: Settings, *keys: str) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def storage_options(settings: Settings, location: str, output: bool = False) -> dict[str, Any]:
    if output and "out_storage_option" in settings:
        return dict(settings["out_storage_option"])
    options = dict(settings.get("storage_option", {}))
    if location.startswith("s3"):
        options |= picked(settings, "endpoint_url")
    if "anon" in settings and not output and not location.startswith("http"):
        options |= {"token": "anon"} if location.startswith(("gs:", "gcs:")) else {"anon": True}
    return options


def modes_asked(settings: Settings) -> int | str | None:
    given = settings.get("modes")
    if given in (None, "auto", "all"):
        return given
    try:
        return whole_number("--modes", int(given))
    except ValueError:
        raise InputError(f"--modes takes a number from 1 up, auto or all, not {given!r}.") from None


def data_options(settings: Settings, source: str) -> dict[str, Any]:
    """The options that choose and prepare one field, and steer its solver."""
    options = picked(settings, *_SAME) | {"storage_options": storage_options(settings, source)}
    if names := settings.get("var"):
        options["variable"] = names if len(names) > 1 else names[0]
    if select := picked(settings, *SELECTORS):
        options["select"] = select
    if "anomaly" in settings:
        options["anomaly"] = None if settings["anomaly"] == "none" else settings["anomaly"]
    return options | ({"cache": False} if "no_cache" in settings else {})


def for_right(settings: Settings) -> Settings:
    return settings | {
        f.key.removeprefix("right_"): settings[f.key] for f in flags.RIGHT if f.key in settings
    }


def array_source(text: str, source: str) -> tuple[str, str | None]:
    """VAR, FILE or FILE:VAR as a location and a variable."""
    location, colon, name = text.rpartition(":")
    if (
        os.path.exists(text)
        or (locations.is_remote(text) and "/" in name)
        or (not colon and "." in text)
    ):
        return text, None
    return (location, name) if colon else (source, text)


def named_array(settings: Settings, key: str, source: str) -> xr.DataArray:
    location, name = array_source(settings[key], source)
    dataset = open_source(location, storage_options(settings, location), settings.get("csv"))
    names = [str(one) for one in dataset.data_vars if one not in axes.side_names(dataset)]
    if name is None and len(names) != 1:
        raise InputError(
            f"{locations.redact(location)} holds {', '.join(names)}. Choose one as FILE:VAR."
        )
    if name is not None and name not in dataset.variables:
        raise unknown(f"variable for --{key.replace('_', '-')}", name, names)
    array = dataset[name or names[0]]
    return array.squeeze("station", drop=True) if array.sizes.get("station") == 1 else array


def _names(settings: Settings) -> list[str]:
    given = ",".join(settings.get("weights", [])).replace("*", ",")
    names = [name.strip().replace("_", "-") for name in given.split(",") if name.strip()]
    for name in names:
        check_choice("weighting", name, ("auto", *NAMED, "none"))
    return names


def weighting(settings: Settings, source: str) -> weights.Weights:
    """The product of every weight flag. "auto" joins unless something else stands for the area."""
    names, product = _names(settings), weights.Weights()
    own_area = ("weights_from", "subgrid", "weight_matrix", "prewhiten", "noise_covariance")
    for name in names or ["auto"] * (not picked(settings, *own_area)):
        product *= name
    if "weights_from" in settings:
        product *= named_array(settings, "weights_from", source)
    if "subgrid" in settings:
        product *= weights.subgrid(settings["subgrid"])
    if "mask" in settings:
        product *= weights.mask(named_array(settings, "mask", source))
    if "emphasise" in settings:
        south, north, west, east, factor = settings["emphasise"]
        product *= weights.region(lat=(south, north), lon=(west, east), inside=factor, outside=1)
    if each := settings.get("variable_weight"):
        product *= {name: _number(name, value) for name, value in each.items()}
    if "weight_matrix" in settings:
        stored = _matrix(settings["weight_matrix"])
        product *= (
            weights.low_rank(**stored) if isinstance(stored, dict) else weights.matrix(stored)
        )
    if "prewhiten" in settings:
        product *= weights.prewhiten(
            named_array(settings, "prewhiten", source), n_modes=settings.get("noise_modes")
        )
    if "noise_covariance" in settings:
        product *= weights.prewhiten(
            covariance=_matrix(settings["noise_covariance"]), n_modes=settings.get("noise_modes")
        )
    return product


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (ValueError, TypeError):
        raise InputError(f"The weight of {name} must be a number, not {value!r}.") from None


def _matrix(path: str) -> Any:
    import scipy.sparse

    try:
        stored = np.load(path, allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        with stored:
            if "factors" in stored:
                return {
                    key: stored[key] for key in ("diagonal", "factors", *{"core"} & set(stored))
                }
        return scipy.sparse.load_npz(path)
    except (OSError, ValueError, KeyError, EOFError):
        raise InputError(
            f"Cannot read a matrix from {path}. It must be a numeric .npy, a scipy.sparse .npz, or "
            "an .npz with diagonal and factors."
        ) from None


def entry_weights(settings: Settings, source: str) -> xr.DataArray | None:
    given = picked(settings, "entry_weights", "counts", "error_variance")
    if len(given) > 1 or (picked(settings, "saturation", "log10_counts") and "counts" not in given):
        raise InputError(
            "Give one of --entry-weights, --error-variance and --counts; "
            "--saturation and --log10-counts go with the last."
        )
    if not given:
        return None
    array = named_array(settings, next(iter(given)), source)
    if "entry_weights" in given:
        return array
    array = array if array.chunks else array.chunk("auto")  # arithmetic must not load it
    if "error_variance" in given:
        return weights.inverse_variance(array)
    return weights.counts(
        10**array if "log10_counts" in settings else array, saturation=settings.get("saturation")
    )


def cluster_options(settings: Settings) -> cluster.ClusterOptions:
    for key in ("workers", "threads"):
        whole_number(f"--{key}", settings.get(key, 1))
    memory_size(settings.get("memory_limit", "1GB"))
    tls = settings.get("tls_ca_file"), settings.get("tls_cert"), settings.get("tls_key")
    return cluster.ClusterOptions(
        **picked(settings, "scheduler", "workers", "threads", "memory_limit", "dashboard"), tls=tls
    )


@contextmanager
def on_cluster(settings: Settings, console: Console) -> Iterator[None]:
    with cluster.connected(cluster_options(settings)) as client:
        link = (
            dashboard_link(client) if "scheduler" in settings or cluster.has_dashboard() else None
        )
        workers = len(client.nthreads())
        text = f"{workers} worker{'s' * (workers != 1)}" + f", dashboard at {link}" * bool(link)
        console.say("cluster", text, workers=workers, dashboard=link)
        yield


def validate(name: str, settings: Settings) -> None:
    """All that can be checked without touching the data."""
    if "job" in settings and "out" not in settings and name not in ("plan", "report"):
        raise InputError(f"{settings['job']}: it lacks out, so its result would be lost.")
    for side in (settings, for_right(settings)):
        Options(**data_options(side, ""))
        _names(side)
    modes_asked(settings)
    cluster_options(settings)
