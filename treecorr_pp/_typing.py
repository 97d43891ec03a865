"""Type aliases shared by all layers."""

import os
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
Seed = int | np.random.Generator | None
#: Options in TreeCorr's manner, whose values are of many types.
Config = Mapping[str, Any]
#: Nested dicts and lists of numbers, text and arrays, as files and pickles hold them.
Record = dict[str, Any]


class Communicator(Protocol):
    """The part of ``mpi4py.MPI.Comm`` that is used."""

    def Get_rank(self) -> int: ...

    def Get_size(self) -> int: ...

    def gather(self, sendobj: Any, root: int) -> Any: ...

    def bcast(self, obj: Any, root: int) -> Any: ...
