"""The batch schedulers. To add one, describe it in a file here, and enter it in `SCHEDULERS`."""

from episweep.flows.clusters.systems.definition import Scheduler
from episweep.flows.clusters.systems.grid_engine import GRID_ENGINE
from episweep.flows.clusters.systems.lsf import LSF
from episweep.flows.clusters.systems.pbs import PBS, TORQUE
from episweep.flows.clusters.systems.slurm import SLURM

SCHEDULERS: dict[str, Scheduler] = {
    "slurm": SLURM,
    "torque": TORQUE,
    "pbs": PBS,
    "sge": GRID_ENGINE,
    "lsf": LSF,
}
