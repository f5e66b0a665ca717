#!/bin/bash
# An example for Slurm. It has NOT been run on a cluster: adapt it to yours.
#SBATCH --job-name=fpcloak
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=00:30:00

# Build the environment beforehand, on a node with a network: ./run fpcloak doctor
# A job that reaches its time limit gets SIGTERM and writes a checkpoint. Submit it again to resume.
cd "$SLURM_SUBMIT_DIR" || exit
# From Slurm 22.05 on, srun does not inherit the cores for each task.
srun --mpi=pmi2 --cpus-per-task="$SLURM_CPUS_PER_TASK" ./run python studies/conventions.py --full
