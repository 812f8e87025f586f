# The keys are those of slurm.yaml. Check the script first with `episweep submit --dry-run`.
scheduler: sge
cores: 16                          # for each worker job
memory: 8GB
walltime: "01:00:00"
max_jobs: 8
# queue: batch
parallel_environment: smp          # how your site names the cores of one node
# memory_resource: h_vmem          # the resource by which your site reserves or limits memory
driver: {cores: 1, memory: 2GB, walltime: "12:00:00"}
