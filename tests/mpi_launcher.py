"""Running Python on several MPI ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def mpiexec(ranks, *arguments):
    launcher = shutil.which(
        "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    )
    command = [launcher, "-n", str(ranks), sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=200)
