"""What all stored files share: atomic writing, and a header with a format version."""

import contextlib
import functools
import glob
import hashlib
import importlib.metadata
import os
import platform
import re
import shutil
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]

FORMAT_VERSIONS = {"filter": 1, "state": 3, "target": 1, "result": 3, "sweep": 2, "twin": 1}
FORMAT_VERSIONS |= {"journal": 1, "memory": 1, "analysis": 2, "chunk": 1, "tuning": 1}


def versions() -> dict[str, str]:
    names = ("fetpf-jax", "jax", "jaxlib", "equinox", "numpy")
    return {name: importlib.metadata.version(name) for name in names}


def header(kind: str) -> dict[str, Any]:
    return {"format": f"fetpf-{kind}", "format_version": FORMAT_VERSIONS[kind]}


def check_header(path: PathLike, found: Mapping[str, Any], *kinds: str) -> str:
    """Which of the `kinds` a file is, if this release can read it."""
    kind = str(found.get("format")).removeprefix("fetpf-")
    if kind not in kinds:
        what = f"a {kind}" if kind in FORMAT_VERSIONS else "something that fetpf did not write"
        raise ValueError(f"{path} should hold a {' or '.join(kinds)}, but holds {what}")
    version = found.get("format_version")
    if version not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSIONS[kind]}; upgrade fetpf-jax"
        )
    return kind


def check_output(path: PathLike, suffixes: Sequence[str] = ()) -> None:
    """Refuse a place that cannot be written, before the work that would be lost."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder {path.parent} is not writable")
    # The mode counts even for a superuser, and although renaming over the file would not need it.
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise ValueError(f"cannot write {path}: it is write-protected")


def check_apart(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse outputs that are inputs or each other, by any path or link."""
    written = [Path(path) for path in outputs if path is not None]
    read = [Path(path) for path in inputs if path is not None]
    for index, output in enumerate(written):
        for path in read:
            if _same_file(output, path):
                raise ValueError(
                    f"{path} is an input, and would be overwritten; name another output"
                )
        if any(_same_file(output, other) for other in written[:index]):
            raise ValueError(f"two outputs would both be written to {output}; name them apart")


def _same_file(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


@contextlib.contextmanager
def atomic(path: PathLike, suffixes: Sequence[str] = ()) -> Iterator[Path]:
    """A temporary path, which replaces `path` once it is whole."""
    check_output(path, suffixes)
    final = Path(path).resolve()
    if final.exists() and not final.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    draft = draft_of(final, Path(path).suffix.lower())
    clear_drafts(final)
    try:
        draft.unlink(missing_ok=True)
        draft.touch(0o600 if final.exists() else 0o666)
        copy_access(final, draft)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(final)
    except OSError as error:  # Such as a full disk, whose own error names no file.
        raise OSError(error.errno, f"cannot be written: {error.strerror}", str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def copy_access(original: Path, draft: Path) -> None:
    """Give a draft the group and the mode of what it stands for, before it has any content."""
    if not original.exists():
        return
    known = original.stat()
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # We may not be in that group.
            os.chown(draft, -1, known.st_gid)
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        draft.chmod(stat.S_IMODE(known.st_mode) | stat.S_IWUSR)


@functools.cache
def _host() -> str:
    """A tag of the machine or container within which process numbers mean something."""
    identity = platform.node()
    with contextlib.suppress(OSError):
        identity += os.readlink("/proc/self/ns/pid")
    return hashlib.sha256(identity.encode()).hexdigest()[:8]


def draft_of(final: Path, suffix: str) -> Path:
    return final.with_name(f".{final.name}.{_host()}.{os.getpid()}.draft{suffix}")


def clear_drafts(final: Path) -> None:
    """Remove the drafts of this file that killed processes of this machine left."""
    start = f".{final.name}.{_host()}."
    for draft in final.parent.glob(f"{glob.escape(start)}*.draft*"):
        process = re.fullmatch(r"(\d+)\.draft(\.\w+)?", draft.name.removeprefix(start))
        if process and not _is_running(int(process[1])):
            with contextlib.suppress(OSError):
                (shutil.rmtree if draft.is_dir() else os.remove)(draft)


def _is_running(process: int) -> bool:
    if os.name != "posix":
        return False  # Windows has no such probe, but refuses to remove a file that is open.
    try:
        os.kill(process, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True
