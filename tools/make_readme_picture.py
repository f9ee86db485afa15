"""Redraw docs/nao.png. It needs the extras demo and maps."""

from pathlib import Path

import xarray as xr
from eofs.examples import example_data_path

import teraeof as te

heights = xr.load_dataset(example_data_path("hgt_djf.nc"))
heights["z"].attrs["units"] = "m"
figure = te.eof(heights, 10).flip(1).plot(modes=1, stipple=True)
figure.savefig(Path(__file__).parents[1] / "docs/nao.png", dpi=110)
