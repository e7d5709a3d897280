"""Finished replicates on disk. docs/long-runs.md defines the format."""

from __future__ import annotations

import itertools
import json
import os
import time
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pyrqpd.cautions import Caution, warn
from pyrqpd.errors import CheckpointError
from pyrqpd.replicates.fingerprint import differences, seed_of
from pyrqpd.replicates.tally import Tally

FORMAT, VERSION = "pyrqpd checkpoint", 2
#: The number of counts at which the effects' sums are kept.
MARKS = 8
#: The least pause between saves, in seconds and as a multiple of the time that a save takes.
PAUSE_SECONDS, PAUSE_RATIO = 1.0, 50

_ARRAYS = ("draws", "converged", "marks", "effect_sums")
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)


class Checkpoint:
    """One file, for the computation with this fingerprint."""

    def __init__(self, path: object, fingerprint: dict[str, Any]) -> None:
        self._path, self._fingerprint = as_path(path), fingerprint
        self._saved, self._due, self._has_warned = 0, 0.0, False

    def load(self) -> Tally:
        """What the file holds, which is nothing if there is no file yet."""
        if not os.path.exists(self._path):
            return Tally()
        saved, tally = _read(self._path)
        if different := differences(saved, self._fingerprint):
            raise CheckpointError(
                f"The checkpoint '{self._path}' belongs to another bootstrap, which differs in "
                f"{'; '.join(different)}. Repeat the call that wrote it, or give another path."
            )
        return tally

    def start(self, tally: Tally) -> None:
        """Save before any work, to learn whether that is possible."""
        try:
            if self._path.exists() and not os.access(self._path, os.W_OK):
                raise PermissionError(0, "the file is read-only")
            self._save(tally)
        except OSError as error:
            raise CheckpointError(
                f"Cannot write the checkpoint '{self._path}': {error.strerror}. Give a path in a folder "
                "that exists and that you may write to."
            ) from error

    def update(self, tally: Tally, *, now: bool = False) -> None:
        """Save new replicates if it is time. A full disk does not cost the run its results."""
        if tally.done > self._saved and (now or time.monotonic() >= self._due):
            try:
                self._save(tally)
            except OSError as error:
                if not self._has_warned:
                    self._has_warned = True
                    warn(
                        Caution(
                            "checkpoint-not-saved",
                            f"Cannot update the checkpoint '{self._path}': {error.strerror}. The run goes "
                            f"on, with {self._saved} replicates saved; saving resumes once the path is "
                            "writable.",
                        )
                    )

    def _save(self, tally: Tally) -> None:
        began, done = time.monotonic(), tally.done
        header = {"format": FORMAT, "version": VERSION, "fingerprint": self._fingerprint}
        sums = np.array(list(tally.marks.values())) if done else np.empty((0, 3, 0))
        values = tally.draws[:done], tally.converged[:done], np.array(list(tally.marks), np.int64), sums
        arrays = dict(zip(_ARRAYS, values, strict=True)) | {"header": np.array(json.dumps(header))}
        try:
            _write(self._path, arrays)
            self._saved = done
        finally:
            ended = time.monotonic()
            self._due = ended + max(PAUSE_SECONDS, PAUSE_RATIO * (ended - began))


def as_path(path: object) -> Path:
    """The file itself, so that neither a link nor a change of directory misleads a later save."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"checkpoint must be the path of a file, or None; got {path!r}.")
    return Path(path).expanduser().resolve()


def begun(path: object) -> dict[str, Any]:
    """The fingerprint of the bootstrap that began this file. It is empty if there is none."""
    return _read(as_path(path))[0] if path is not None and os.path.exists(as_path(path)) else {}


def set_aside(path: object, method: str) -> None:
    """Keep a file whose draws come from a method that has since been corrected, under a free name."""
    file = as_path(path)
    numbered = (f"{file.stem}.outdated{f'-{k}' if k > 1 else ''}{file.suffix}" for k in itertools.count(1))
    kept = next(other for name in numbered if not os.path.lexists(other := file.with_name(name)))
    try:
        file.rename(kept)
    except OSError as error:
        raise CheckpointError(
            f"The checkpoint '{file}' holds draws of {method}, which has since been corrected, and cannot be "
            f"renamed: {error.strerror}. Give a path in a folder that you may write to."
        ) from error
    text = (
        f"The checkpoint '{file}' holds draws of {method}, which has since been corrected. It is kept as "
        f"'{kept.name}', and the replicates are drawn afresh from the same seed."
    )
    warn(Caution("checkpoint-set-aside", text))


def _write(path: Path, arrays: dict[str, Any]) -> None:
    """Replace the file in one step, so that a kill leaves the old version or the new."""
    partial = path.with_name(f".pyrqpd-{uuid.uuid4().hex}.tmp")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _read(path: Path) -> tuple[dict[str, Any], Tally]:
    try:
        if not path.is_file():
            raise ValueError("it is not a file")
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            _check_header(header, path)
            return header["fingerprint"], _tally(*(archive[name] for name in _ARRAYS))
    except CheckpointError:
        raise
    except _UNREADABLE as error:
        raise CheckpointError(
            f"'{path}' is not a pyrqpd checkpoint, or is damaged or unreadable ({error}). It was left as it "
            "is. Give another path, or delete it to start again."
        ) from error


def _check_header(header: dict[str, Any], path: Path) -> None:
    if header["format"] != FORMAT:
        raise ValueError("its header names another format")
    if header["version"] > VERSION:
        raise CheckpointError(
            f"The checkpoint '{path}' has format version {header['version']}, and this pyrqpd reads up to "
            f"version {VERSION}. Upgrade pyrqpd, or give another path."
        )
    seed_of(header["fingerprint"])  # raises if that is malformed


def _tally(draws: np.ndarray, converged: np.ndarray, marks: np.ndarray, sums: np.ndarray) -> Tally:
    tally = Tally(draws, converged, dict(zip(marks.tolist(), sums, strict=True)))
    kinds = [(array.ndim, array.dtype.kind) for array in (draws, converged, marks, sums)]
    if kinds != [(2, "f"), (1, "b"), (1, "i"), (3, "f")] or not len(draws) == len(converged) == tally.done:
        raise ValueError("its arrays do not agree")
    return tally
