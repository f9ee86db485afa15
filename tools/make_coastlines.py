"""Rebuild teraeof/plots/coastlines.npz from Natural Earth's land outlines (public domain).

They are taken from the npm package world-atlas 2.0.2, which holds Natural Earth 4.1.0 as TopoJSON:

    npm pack world-atlas@2.0.2 && tar xf world-atlas-2.0.2.tgz
    python tools/make_coastlines.py package
"""

import json
import sys
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "pipeline/teraeof/plots/coastlines.npz"
BREAK = np.iinfo(np.int16).max


def coasts(path: Path) -> np.ndarray:
    """Return longitudes and latitudes in hundredths of a degree, with BREAK between the lines."""
    topology = json.loads(path.read_text())
    scale = topology["transform"]["scale"]
    origin = topology["transform"]["translate"]

    lines = []
    for arc in topology["arcs"]:
        points = np.cumsum(arc, 0) * scale + origin
        # The outlines are cut along the date line and closed at the pole. Those edges are no coast.
        on_cut = (np.abs(points[:, 0]) > 179.99) | (points[:, 1] < -89.9)
        for line in np.split(points, 1 + np.flatnonzero(on_cut[1:] & on_cut[:-1])):
            if len(line) > 1:
                lines += [np.round(100 * line), [[BREAK, BREAK]]]
    return np.vstack(lines).astype(np.int16)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    np.savez_compressed(
        TARGET, coarse=coasts(folder / "land-110m.json"), fine=coasts(folder / "land-50m.json")
    )
