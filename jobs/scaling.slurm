#!/bin/bash
# A strong-scaling study: the same frames on 1, 2, 4, ... of the job's ranks.
#
#   sbatch --ntasks=64 --time=01:00:00 jobs/scaling.slurm TRACE.h5 STOP_TIME [FEWEST_RANKS]
#
# Prints a table, and leaves PETSc's profile of each run in scaling-JOB/.
#SBATCH --job-name=vkshpc-scaling
#SBATCH --cpus-per-task=1
set -eu
trace=${1:?usage: scaling.slurm TRACE.h5 STOP_TIME [FEWEST_RANKS]} stop=${2:?give the time to stop at}
read -ra launcher <<<"${VKSHPC_LAUNCHER:-srun}"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
folder=scaling-$SLURM_JOB_ID
mkdir -p "$folder"

for ((ranks = ${3:-1}; ranks <= SLURM_NTASKS; ranks *= 2)); do
    "${launcher[@]}" -n "$ranks" vkshpc invert "$trace" -o "$folder/result.h5" --overwrite --quiet --stop "$stop" \
        -log_view ":$folder/$ranks.log"
    awk -v ranks="$ranks" '$1 == "VksStep" { print ranks, $4 / $2 }' "$folder/$ranks.log" >>"$folder/steps"
done
awk 'NR == 1 { work = $1 * $2; print "ranks  seconds a step  efficiency" }
     { printf "%5d  %14.4g  %10.2f\n", $1, $2, work / ($1 * $2) }' "$folder/steps"
