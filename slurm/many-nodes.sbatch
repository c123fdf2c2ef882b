#!/bin/bash
# Several nodes, several ranks on each, and one BLAS thread for each of a rank's cores.
# Activate the environment, then give the arguments of `select`:
#   sbatch --nodes=8 --ntasks-per-node=16 --cpus-per-task=4 \
#       slurm/many-nodes.sbatch era5/*.nc -r 500 --center -o sensors.nc
# Ask for memory there too, with --mem or --mem-per-cpu. SLURM refuses one if a script has the other.
#SBATCH --job-name=mpivcs
#SBATCH --output=%x-%j.out
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
set -euo pipefail

# Some versions of srun do not inherit --cpus-per-task from sbatch.
# If one rank dies, --wait ends the others, which would otherwise idle until the time limit.
launch=(srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --wait=15)

"${launch[@]}" mpivcs doctor
"${launch[@]}" mpivcs select "$@"
