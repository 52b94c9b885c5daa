"""Write a file so that a crash leaves either the old contents or the new."""

import os
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], contents: bytes) -> None:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(temporary, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, f"Cannot write {os.fspath(path)}: {error.strerror}") from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
