"""Compile a list of jobs with whichever capsc is on the path. Uses the documented API alone."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import capsc


def generate(jobs, destination):
    warnings.simplefilter("ignore")
    for name, job in jobs.items():
        calib = job["calib"] and dict(np.load(job["calib"]))
        build = capsc.compile(job["model"], job["target"], calib=calib, **job["options"])
        build.save(destination / name)


if __name__ == "__main__":
    generate(json.load(sys.stdin), Path(sys.argv[1]))
