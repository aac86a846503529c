"""The errors that users see."""

_TORCH_LACKS_MEMORY = ("can't allocate memory", "not enough memory", "Cannot allocate memory", "std::bad_alloc")


class BrainPrepError(Exception):
    """A failure whose message names the cause and the remedy, fit to show as it is."""


class InputError(BrainPrepError):
    """A scan, table or weights file that cannot be used."""


class UsageError(BrainPrepError):
    """A wrong call of the command: exit status 2."""


def _is_lack_of_memory(error: BaseException) -> bool:
    if isinstance(error, RuntimeError):
        return any(words in str(error) for words in _TORCH_LACKS_MEMORY)
    return isinstance(error, MemoryError)


def describe(error: BaseException) -> str:
    """Put any failure in one line for a user."""
    if isinstance(error, BrainPrepError):
        text = str(error)
    elif _is_lack_of_memory(error):
        text = "ran out of memory; close other programs, allow the job more, or crop or downsample the scan"
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename or 'a file'}: {error.strerror.lower()}; check the path, permissions and free space"
    else:
        text = f"unexpected {type(error).__name__}: {error}; please report this"
    return " ".join(text.split())
