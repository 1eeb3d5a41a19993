"""Trees of JSON values, NumPy arrays and circuits as bytes, without pickle.

An archive is a ZIP file. `tree.json` holds the tree, in which `{"$array": [dtype, shape, offset]}`
points into `arrays.bin` and `{"$circuit": index}` into `circuits.qpy`.
"""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy

from quiesce.circuits import delays
from quiesce.circuits.layered import Layered
from quiesce.circuits.workarounds import with_savable_phase
from quiesce.errors import InputError, LimitError
from quiesce.storage import rows

MAX_UNPACKED_BYTES = 16 * 2**30
_NUMERIC = "biufc"


def dumps(tree: Any, *, quickly: bool = False) -> bytes:
    """If `quickly`, plain circuits are saved as `{"$rows": ...}`, which only quiesce reads."""
    arrays = io.BytesIO()
    circuits: dict[int, tuple[int, QuantumCircuit]] = {}
    plain: dict[int, Layered] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray) and item.dtype.kind in _NUMERIC:
            offset = arrays.tell()
            arrays.write(item.tobytes())
            return {"$array": [item.dtype.str, item.shape, offset]}
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if isinstance(item, Layered) and quickly and rows.is_plain(item):
            if id(item) in plain:  # variants share their circuits
                return {"$rows": list(plain).index(id(item))}
            plain[id(item)] = item
            return {"$rows": rows.to_tree(item)}
        if isinstance(item, Layered):
            item = item.circuit
        if isinstance(item, QuantumCircuit):
            return {"$circuit": circuits.setdefault(id(item), (len(circuits), item))[0]}
        if isinstance(item, Mapping):
            return dict(item)
        raise TypeError(f"a {type(item).__name__} cannot be saved")

    text = json.dumps(tree, default=encode)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("tree.json", text)
        archive.writestr("arrays.bin", arrays.getvalue())
        if circuits:
            stream = io.BytesIO()
            savable = (with_savable_phase(circuit) for _, circuit in circuits.values())
            qpy.dump(list(map(delays.packed, savable)), stream)
            archive.writestr("circuits.qpy", stream.getvalue())
    return packed.getvalue()


def loads(data: bytes, *, shallow: bool = False) -> Any:
    """The tree. If `shallow`, arrays and circuits stay unread, which suffices to see a version."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise LimitError(
                f"The file unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB, more than quiesce "
                "reads. Check that it is the right file."
            )
        text = archive.read("tree.json")
        if shallow:
            return json.loads(text)
        arrays = bytearray(archive.read("arrays.bin"))
        has_circuits = "circuits.qpy" in archive.namelist()
        circuits = qpy.load(io.BytesIO(archive.read("circuits.qpy"))) if has_circuits else []
        circuits = [delays.unpacked(circuit) for circuit in circuits]

    plain: list[QuantumCircuit] = []

    def decode(item: dict) -> Any:
        if "$array" in item:
            dtype, shape, offset = item["$array"]
            if np.dtype(dtype).kind not in _NUMERIC:
                raise ValueError(f"an array has the type {dtype!r}")
            return np.ndarray(shape, dtype, arrays, offset).copy()
        if "$rows" in item:
            if isinstance(item["$rows"], int):
                return plain[item["$rows"]]
            plain.append(rows.from_tree(item["$rows"]))
            return plain[-1]
        return circuits[item["$circuit"]] if "$circuit" in item else item

    return json.loads(text, object_hook=decode)


def write_atomically(path: str | os.PathLike, data: bytes) -> None:
    """Replace the file whole, or leave it as it was."""
    try:
        target = Path(os.path.realpath(path))  # a link stays a link
        if target.exists() and not target.is_file():
            raise OSError(0, "It is not an ordinary file")
        draft = target.parent / f".quiesce-{uuid.uuid4().hex[:8]}"
        try:
            with draft.open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {cause}. Save it to another path.") from None
