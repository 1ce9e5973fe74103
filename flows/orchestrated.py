"""The flows at the address that existing deployments record, such as `flows/orchestrated.py:annual_study`."""

import sys
from pathlib import Path

from flows.prefect.study_flows import annual_study, reserve_refresh

__all__ = ["annual_study", "reserve_refresh"]

# Prefect leaves an entry point's folder on the path. In a process spawned later, our `prefect` would hide the real one.
sys.path[:] = [folder for folder in sys.path if folder != str(Path(__file__).resolve().parent)]
