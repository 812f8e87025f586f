"""Running studies: the stages, their Prefect flows, and Dask clusters."""

import os

# Prefect reads these when it is imported, and each stops different calls home.
os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
os.environ["DO_NOT_TRACK"] = "1"
os.environ["PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY"] = "false"
