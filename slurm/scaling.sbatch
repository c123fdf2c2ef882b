#!/bin/bash
# A strong scaling study: the same selection on 1, 2, 4, ... ranks, up to the whole allocation.
# It writes scaling-JOBID/table.md. Activate the environment, then give the arguments of
# `select`, without -o. Set MIN_RANKS if the input is too large for one rank:
#   MIN_RANKS=8 sbatch --mem=0 --nodes=4 --ntasks-per-node=32 slurm/scaling.sbatch era5.nc -r 100
#SBATCH --job-name=mpivcs-scaling
#SBATCH --output=%x-%j.out
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=1
#SBATCH --exclusive
#SBATCH --time=02:00:00
set -euo pipefail

folder=scaling-$SLURM_JOB_ID
per_node=$SLURM_NTASKS_PER_NODE
all_ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * per_node))}
mkdir -p "$folder"

# select_on RANKS ARGUMENTS...: fills one node before it uses the next.
select_on() {
    srun --nodes=$((($1 + per_node - 1) / per_node)) --ntasks="$1" --wait=15 \
        --ntasks-per-node=$(($1 < per_node ? $1 : per_node)) \
        --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        mpivcs select "${@:2}" -o "$folder/result.nc" --overwrite --json
}

write_table() {
    python - "$folder" <<'END' >"$folder/table.md"
import json, pathlib, sys

files = sorted(pathlib.Path(sys.argv[1]).glob("*.json"), key=lambda file: int(file.stem))
runs = {int(file.stem): json.loads(file.read_text()) for file in files}
seconds = {ranks: sum(run["timings"].values()) for ranks, run in runs.items()}
fewest = min(runs)
steps = list(runs[fewest]["timings"])
header = ["ranks", "seconds", "speed-up", "efficiency", *steps, "error"]
print("|", " | ".join(header), "|\n|" + " ---: |" * len(header))
for ranks, run in runs.items():
    speed_up = seconds[fewest] / seconds[ranks]
    cells = [f"{ranks}", f"{seconds[ranks]:.2f}", f"{speed_up:.2f}"]
    cells += [f"{speed_up * fewest / ranks:.0%}", *(f"{run['timings'][s]:.2f}" for s in steps)]
    print("|", " | ".join(cells), f"| {run['relative_error']:.4g} |")
END
}

# One run that is not timed, or the first would be the only one to find the file caches cold.
select_on "$all_ranks" "$@" >/dev/null

for ((ranks = ${MIN_RANKS:-1}; ; ranks *= 2)); do
    ((ranks < all_ranks)) || ranks=$all_ranks
    select_on "$ranks" "$@" >"$folder/$ranks.json"
    write_table # After every run, so that a job that runs out of time still leaves one.
    ((ranks < all_ranks)) || break
done
cat "$folder/table.md"
