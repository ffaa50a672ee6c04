"""The built-in formats that hold arrays rather than tables."""

from __future__ import annotations

from chainstop.readers.ensembles import EMCEE, RADVEL
from chainstop.readers.json_draws import ARVIZ_JSON, POSTERIORDB
from chainstop.readers.netcdf import NETCDF
from chainstop.readers.npy import NUMPY
from chainstop.readers.zarr_store import ZARR

#: In the order in which they are asked.
BINARY = (EMCEE, RADVEL, NETCDF, ZARR, NUMPY, ARVIZ_JSON, POSTERIORDB)
