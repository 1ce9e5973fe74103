"""Prefect and Dask. A direct run uses the Dask module, so this file must not import Prefect.

Prefect reads its settings when first imported. They are set here, which precedes every module of this package.
"""

import os

_DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    # A first start builds Prefect's database, which on a slow machine takes far more than its 20 s limit.
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "600",
    "PREFECT_SERVER_DATABASE_TIMEOUT": "120",
    "PREFECT_SERVER_DATABASE_CONNECTION_TIMEOUT": "120",
}

for _name, _value in _DEFAULTS.items():
    os.environ.setdefault(_name, _value)
