# episweep submit spain-2020 --cluster slurm.yaml     the run is a job too; you can log out
# episweep run spain-2020 --cluster slurm.yaml        the run stays in this terminal
scheduler: slurm

# Each worker job. Workers retire before the walltime and are replaced.
cores: 16
memory: 8GB                        # `episweep plan` estimates it
walltime: "01:00:00"
min_jobs: 1
max_jobs: 8                        # or `nodes: 8`, for one allocation of whole nodes

# queue: batch
# account: my-project
# interface: ib0                   # the network between nodes
# shared_folder: ~/.episweep       # for worker logs and TLS keys; every node must see it
# directives: ["--qos=normal"]     # further #SBATCH lines
# prologue: ["module load python"] # shell lines at the top of each job
# omit: ["--mem"]                  # directives that your site refuses
# python: apptainer exec episweep.sif python

# The job that `submit` starts, which only hands out work. It may have its own `queue`, `account`
# and `directives`.
driver: {cores: 1, memory: 2GB, walltime: "12:00:00"}
resubmit: 3                        # near its walltime it queues a successor, at most so often
