#!/bin/bash
# An inversion that checkpoints before the wall limit, and requeues itself until it is done.
#
#   sbatch --ntasks=64 --time=04:00:00 jobs/invert.slurm TRACE.h5 RESULT.h5 [invert's options]
#
# Activate vkshpc's environment first; sbatch passes it on. Where srun cannot start your MPI, set
# VKSHPC_LAUNCHER=mpiexec. The signal must come early enough for one step and one checkpoint.
#SBATCH --job-name=vkshpc
#SBATCH --cpus-per-task=1
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
trace=${1:?usage: invert.slurm TRACE.h5 RESULT.h5 [options]} result=${2:?name the result}
read -ra launcher <<<"${VKSHPC_LAUNCHER:-srun}"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
stopped=$result.checkpoint/stopped
rm -f -- "$stopped"

"${launcher[@]}" vkshpc invert "$trace" -o "$result" --resume "${@:3}" &
run=$!
# srun and mpiexec both pass SIGUSR1 on to the ranks. The signal also ends `wait`, so wait again.
warned=
trap 'signalled=1 warned=1; kill -USR1 "$run"' USR1
signalled=1
while [ -n "$signalled" ]; do
    signalled=
    wait "$run"
    status=$?
done

# With KillOnBadExit, Slurm kills the other ranks when the first one exits, and reports their signal.
if [ "$status" = 75 ] || [ -e "$stopped" ] || { [ -n "$warned" ] && [ "$status" -gt 128 ]; }; then
    scontrol requeue "$SLURM_JOB_ID"
    exit 75
fi
exit "$status"
