"""What completing a table takes of memory."""

from oocimpute._base.budget import LIBRARY_BYTES, format_bytes
from oocimpute._base.errors import ConflictError
from oocimpute._tables.forms import Form


def filling_threads(form: Form, memory: int | None) -> int | None:
    if memory is None:
        return None
    shared, each = form.needs()
    if memory < (needed := LIBRARY_BYTES + shared + each):
        raise ConflictError(
            f"a memory of {format_bytes(memory)} is too small: completing {form.title} needs at "
            f"least {format_bytes(needed)}",
            "allow more with $memory",
        )
    return (memory - LIBRARY_BYTES - shared) // max(each, 1)
