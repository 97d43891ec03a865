"""A record, which is nested data with arrays in it, as the two parts that every format can hold."""

import json
import zlib
from typing import Any

import numpy as np

from .._typing import Array, Record

#: What a file calls the two parts.
META, VALUES = "pp_meta", "pp_values"
#: In a CSV file, this starts each line of TreeCorr's further tables.
TEXT = "pp_text"


def flatten(record: Record | None) -> tuple[str, Array]:
    """Nested data as JSON, in which each array is a stretch of one vector."""
    parts: list[Array] = [np.zeros(0)]

    def place(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        parts.append(np.asarray(value, float).ravel())
        return {"start": sum(map(len, parts[:-1])), "shape": value.shape}

    text = json.dumps(record, default=place)
    values = np.concatenate([*parts, [0.0]]) + 0.0
    values[np.isnan(values)] = np.nan
    values[-1] = zlib.crc32(text.encode() + values[:-1].astype("<f8").tobytes())
    return text, values


def unflatten(text: str, values: Array) -> Any:
    values = np.asarray(values, float)
    if not len(values) or values[-1] != zlib.crc32(text.encode() + values[:-1].astype("<f8").tobytes()):
        raise ValueError("its checksum does not match")

    def take(node: dict[str, Any]) -> Any:
        if node.keys() != {"start", "shape"}:
            return node
        return values[node["start"] :][: int(np.prod(node["shape"]))].reshape(node["shape"])

    return json.loads(text, object_hook=take)
