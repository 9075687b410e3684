"""Fit on SLURM through dask-jobqueue: python deploy/slurm.py DATA K OUT --jobs 8

DATA and OUT must be on a file system that the compute nodes share. A worker's job that ends, as
at its wall time, is replaced. Running the same command again resumes a fit that was stopped.
"""

import argparse
import getpass
import subprocess
import threading
from contextlib import contextmanager, suppress

import dask
from dask_jobqueue import SLURMCluster

import dslsdp

POLL_SECONDS = 15


def replace_ended_jobs(cluster, jobs):
    """dask-jobqueue goes on counting a job that has ended, so it would never submit another."""
    submitted = {name: job.job_id for name, job in dict(cluster.workers).items() if job.job_id}
    command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    queued = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    if ended := [name for name, job_id in submitted.items() if job_id not in queued]:
        print(f"Replacing {len(ended)} ended jobs", flush=True)
        for name in ended:
            cluster.worker_spec.pop(name, None)
    cluster.scale(jobs=jobs)


@contextmanager
def keeping(cluster, jobs):
    done = threading.Event()

    def watch():
        while not done.wait(POLL_SECONDS):
            with suppress(OSError, subprocess.CalledProcessError):  # ask again later
                replace_ended_jobs(cluster, jobs)

    cluster.scale(jobs=jobs)
    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("K", type=int)
    parser.add_argument("out")
    parser.add_argument("--effort", default="normal")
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
    )
    # Jobs may wait in the queue.
    with cluster, keeping(cluster, arguments.jobs), dask.config.set({"dslsdp.wait": "2h"}):
        options = {"effort": arguments.effort, "out": arguments.out, "client": cluster}
        print(dslsdp.fit(arguments.data, arguments.K, **options))


if __name__ == "__main__":
    main()
