# The keys are those of slurm.yaml. Check the script first with `episweep submit --dry-run`.
scheduler: torque
cores: 16                          # for each worker job
memory: 8GB
walltime: "01:00:00"
max_jobs: 8
# queue: batch
# directives: ["-m abe"]           # further #PBS lines
driver: {cores: 1, memory: 2GB, walltime: "12:00:00"}
