#!/bin/bash
# The reference potentials. The job requeues itself until all are done.
#
#   sbatch --ntasks=8 --time=01:00:00 jobs/references.slurm FOLDER [the options of `vkshpc references`]
#
# Activate vkshpc's environment first. Where srun cannot start your MPI, set VKSHPC_LAUNCHER=mpiexec.
# VKSHPC_MINUTES must be some minutes less than the job's time.
#SBATCH --job-name=vkshpc-references
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
folder=${1:?usage: references.slurm FOLDER [options]}
read -ra launcher <<<"${VKSHPC_LAUNCHER:-srun}"
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
saved() { find "$folder" -name '*.h5' -exec cksum {} + 2>/dev/null | sort; }
before=$(saved)

"${launcher[@]}" vkshpc references -o "$folder" --max-minutes "${VKSHPC_MINUTES:-50}" "${@:2}"
status=$?

# A run that saved nothing would only repeat itself.
if [ "$status" = 75 ] && [ "$(saved)" != "$before" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
