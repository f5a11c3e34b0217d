"""Running a user's Python file, and saying on which line it went wrong."""

import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from statespace.core.errors import InputError, ModelError, StateSpaceError


@contextmanager
def running(path: Path, name: str) -> Iterator[dict[str, Any]]:
    """What the file defines. Within the block it can import its neighbours, and a fault in it becomes one sentence."""
    code, folder, before = _compile(path), str(path.absolute().parent), sys.modules.get(name)
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    sys.path.insert(0, folder)
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        exec(code, vars(module))
        yield vars(module)
    except (Exception, SystemExit) as error:
        if (line := _line(path, error)) is None:
            raise
        raise ModelError(f"{path}, line {line}: {_sentence(error)}") from error
    finally:
        sys.path.remove(folder)
        sys.argv, sys.modules[name] = arguments, before or module


def _compile(path: Path) -> types.CodeType:
    try:
        return compile(path.read_bytes(), str(path), "exec")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except SyntaxError as error:
        raise ModelError(f"{path}, line {error.lineno or 1}: {error.msg.rstrip('.')}.") from error
    except ValueError as error:
        raise ModelError(f"{path} is not Python source in UTF-8.") from error


def _line(path: Path, error: BaseException | None) -> int | None:
    """The last line of the file that ran before this error, or before its cause."""
    if error is None:
        return None
    lines = [line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == str(path)]
    return lines[-1] if lines else _line(path, error.__cause__)


def _sentence(error: BaseException) -> str:
    if isinstance(error, StateSpaceError):
        return str(error)
    detail = str(error).partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}{f' ({detail})' if detail else ''}."
