"""make replay BASE=COMMIT: compile each case with that commit and with the working tree.

Two builds are the same if their object code is: every function and constant has a twin with the
same bytes and the same references. Comments, and the names of symbols and files, are free.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from replay import cases
from replay.machine_code import differences, sections
from support import ROOT

_SHOWN = 6


def git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], check=True, capture_output=True).stdout


def installed(commit, folder):
    """That commit's package, in a folder of its own."""
    if not folder.exists():
        with tempfile.TemporaryDirectory() as source:
            archive = git("archive", commit)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
            subprocess.run([*install, "--target", folder, source], check=True)
    return folder


def generate(jobs, destination, package=None):
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    command = [sys.executable, "-P", Path(__file__).with_name("generate.py"), destination]
    subprocess.run(command, input=json.dumps(jobs).encode(), env=environment, check=True)


def main():
    parser = argparse.ArgumentParser(prog="replay", description=__doc__)
    parser.add_argument("base", help="the commit to compare with")
    parser.add_argument("-k", default="", metavar="REGEX", help="only the cases that match")
    parser.add_argument("--cache", type=Path, default=ROOT / "build/replay", metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=ROOT / "build/replayed", metavar="FOLDER")
    arguments = parser.parse_args()
    commit, cache = git("rev-parse", arguments.base).decode().strip(), arguments.cache
    every = cases.jobs(cache / "models")
    jobs = {name: job for name, job in every.items() if re.search(arguments.k, name)}
    if not jobs:
        parser.error(f"no case matches. They are: {', '.join(every)}")
    before, after = cache / commit, arguments.out
    if missing := {name: job for name, job in jobs.items() if not (before / name).exists()}:
        generate(missing, before, installed(commit, before / "package"))
    for name in jobs:
        shutil.rmtree(after / name, ignore_errors=True)
    generate(jobs, after)
    changed = 0
    for name, job in jobs.items():
        sides = [
            sections(side / name, job["target"], cache / "objects") for side in (before, after)
        ]
        if names := differences(*sides):
            changed += 1
            print(f"{name} differs in {', '.join(names[:_SHOWN])}")
    print(f"{len(jobs) - changed} of {len(jobs)} builds have the code of {commit[:7]}.")
    print(f"The folders are in {before} and {after}.")
    return bool(changed)


sys.exit(main())
