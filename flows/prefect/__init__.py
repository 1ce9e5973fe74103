"""Prefect and Dask. This file imports nothing, because a direct run uses the Dask module and must not load Prefect."""
