#!/bin/bash
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=4
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

on_warning() {
    kill -USR1 "$job"  # chainstop writes the checkpoint, and then Python dies of the signal
    wait "$job"
    status=$?
    if ((status == 128 + $(kill -l USR1) && ${SLURM_RESTART_COUNT:-0} < 20)); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
    exit "$status"
}

trap on_warning USR1
python "$@" &  # in the background, since bash holds a signal back while a command runs
job=$!
wait "$job"
