"""Fit on SLURM through dask-jobqueue: python deploy/slurm.py DATA K OUT --jobs 8

DATA and OUT must be on a file system that the compute nodes share. Running the same command again
resumes a job that was stopped.
"""

import argparse

import dask
from dask_jobqueue import SLURMCluster

import dslsdp


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("K", type=int)
    parser.add_argument("out")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job, with 2 GB a core")
    parser.add_argument("--queue")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    arguments = parser.parse_args()

    cluster = SLURMCluster(
        queue=arguments.queue,
        cores=arguments.cores,
        processes=arguments.cores,  # small SDPs hold the GIL, so processes beat threads
        memory=f"{2 * arguments.cores}GB",
        walltime=arguments.walltime,
        interface=arguments.interface,
        security=True,  # fresh TLS keys: others on the machine could otherwise run code as you
        shared_temp_directory=".",
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
        # Workers otherwise hand every freed buffer back to the system, and read at half the speed.
        job_script_prologue=[
            "export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=8388608"
        ],
    )
    with cluster, dask.config.set({"dslsdp.wait": "2h"}):  # jobs may wait in the queue
        cluster.scale(jobs=arguments.jobs)
        print(dslsdp.fit(arguments.data, arguments.K, out=arguments.out, client=cluster))


if __name__ == "__main__":
    main()
