#!/bin/bash
# A job that may outlast its time limit, or be pre-empted. Five minutes before the limit it saves
# a checkpoint and queues itself again. Activate the environment, then give the arguments of
# `select`, with --checkpoint DIR if you want to name the folder:
#   sbatch --nodes=8 --time=04:00:00 slurm/requeue.sbatch era5/*.nc -r 500 -o sensors.nc
# Ask for memory there too, with --mem or --mem-per-cpu. SLURM refuses one if a script has the other.
#SBATCH --job-name=mpivcs
#SBATCH --output=%x-%j.out
#SBATCH --open-mode=append
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
set -euo pipefail
max_restarts=${MAX_RESTARTS:-20}

# SIGTERM means that SLURM is ending the job: scancel, or pre-emption, which requeues by itself.
# Then stay until the ranks have saved, but do not requeue.
ending=false
trap 'ending=true' TERM

status=0
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=15 \
    mpivcs select --checkpoint "mpivcs-$SLURM_JOB_ID.checkpoint" "$@" || status=$?

if ((status == 75)) && ! $ending; then
    if ((${SLURM_RESTART_COUNT:-0} < max_restarts)); then
        echo "Requeueing job $SLURM_JOB_ID."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not finished after $max_restarts restarts. Submit it again with the same checkpoint."
    fi
fi
exit "$status"
