"""Saving a family's own results, in netCDF files that state their kind and format."""

from statespace.core.storage.netcdf import read, write

__all__ = ["read", "write"]
