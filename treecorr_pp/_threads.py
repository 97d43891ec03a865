"""How many threads to use."""

import os
import re


def allowed_threads(asked: int | None = None) -> int:
    """The number `asked` for; or else the CPUs that this process may use, up to ``OMP_NUM_THREADS``."""
    if asked is not None and int(asked) > 0:
        return int(asked)
    from joblib import cpu_count  # It knows of affinity masks and of the quotas of containers.

    setting = re.match(r"\s*([1-9]\d*)", os.environ.get("OMP_NUM_THREADS", ""))
    return min(int(setting[1]), cpu_count()) if setting else cpu_count()
