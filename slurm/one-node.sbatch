#!/bin/bash
# One node, one rank per core. Activate the environment, then give the arguments of `select`:
#   sbatch --ntasks=32 slurm/one-node.sbatch era5.nc -r 100 --center -o sensors.nc
# Ask for memory there too, with --mem or --mem-per-cpu. SLURM refuses one if a script has the other.
#SBATCH --job-name=mpivcs
#SBATCH --output=%x-%j.out
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
set -euo pipefail

# If one rank dies, --wait ends the others, which would otherwise idle until the time limit.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --wait=15 mpivcs select "$@"
