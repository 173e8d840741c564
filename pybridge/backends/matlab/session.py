"""The one engine session of this process."""

import importlib
import importlib.machinery
import io
import os
import sys
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from pybridge.backends.matlab.installation import functions_folder
from pybridge.backends.matlab.wire import packed, unpacked
from pybridge.errors import InputError, MatlabError

_START_SECONDS = 180.0
_CANCEL_SECONDS = 5.0


class RaisedInMatlab(MatlabError):
    """MATLAB is well, but the function raised an error."""


class OutOfTime(MatlabError):
    """A call was cancelled at its time limit."""


def _engine_package() -> Any:
    """A folder called matlab imports as an empty package, so only ``matlab.engine`` counts."""
    try:
        # The engine's own C++ runtime breaks compiled modules that load after it.
        if "matlab.engine" not in sys.modules and any(_engine_folders()):
            for name in (
                "h5py",
                "slycot",
                "scipy.integrate",
                "cvxpy",
                "matplotlib.figure",
            ):
                importlib.import_module(name)
        importlib.import_module("matlab.engine")
    except ModuleNotFoundError:
        raise MatlabError("matlabengine is not installed") from None
    except Exception as error:
        raise MatlabError(f"matlabengine is installed but broken ({_one_line(error)})") from error
    return importlib.import_module("matlab")


def _engine_folders() -> list[bool]:
    spec = importlib.machinery.PathFinder.find_spec("matlab")
    return [
        Path(folder, "engine").is_dir()
        for folder in (spec and spec.submodule_search_locations) or ()
    ]


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def _call_seconds() -> float:
    text = os.environ.get("PYBRIDGE_MATLAB_TIMEOUT", "3600")
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"PYBRIDGE_MATLAB_TIMEOUT must be a positive number of seconds, not {text}")


def _awaited(future: Any, seconds: float) -> Any:
    """The engine's own wait swallows Ctrl+C and cancels nothing at a timeout, so this polls."""
    deadline, pause = time.monotonic() + seconds, 1e-3
    try:
        while not future.done():
            if time.monotonic() > deadline:
                raise OutOfTime(f"MATLAB did not answer within {seconds:g} s")
            time.sleep(pause := min(1.5 * pause, 0.1))
    except (KeyboardInterrupt, OutOfTime):
        with suppress(Exception):
            future.cancel()
        raise
    return future.result()


class Session:
    """Starts MATLAB at the first call, or attaches to ``PYBRIDGE_MATLAB_SESSION``."""

    def __init__(self) -> None:
        self._engine: Any = None
        self._package: Any = None
        self._failure: MatlabError | None = None
        self._lock = threading.RLock()

    @property
    def running(self) -> bool:
        return self._engine is not None

    def _start(self) -> None:
        if self._failure is not None:
            raise self._failure
        self._package = _engine_package()
        engines, shared = self._package.engine, os.environ.get("PYBRIDGE_MATLAB_SESSION")
        try:
            if shared:
                starting = engines.connect_matlab(shared, background=True)
            else:
                starting = engines.start_matlab("-nodesktop", background=True)
            engine = _awaited(starting, _START_SECONDS)
            _awaited(
                engine.addpath(str(functions_folder()), nargout=0, background=True), _START_SECONDS
            )
        except Exception as error:
            what = (
                f"the shared MATLAB session {shared} did not answer"
                if shared
                else "MATLAB did not start"
            )
            # A second attempt would cost as long, and fail the same way.
            self._failure = MatlabError(f"{what} ({_one_line(error)})")
            raise self._failure from error
        self._engine = engine

    def call(self, function: str, *arguments: Any, seconds: float | None = None) -> Any:
        """The result of ``pybridge.<function>(arguments)``."""
        seconds = _call_seconds() if seconds is None else seconds
        with self._lock:
            if self._engine is None:
                self._start()
            request = packed(list(arguments), self._package.double)
            streams = {"stdout": io.StringIO(), "stderr": io.StringIO()}
            try:
                future = self._engine.pybridge.call(
                    function, request, nargout=1, background=True, **streams
                )
                reply = unpacked(_awaited(future, seconds))
            except (KeyboardInterrupt, OutOfTime):
                # Cancelling cannot stop a compiled solver, so the engine may be stuck.
                self.close()
                raise
            except Exception as error:
                if type(error).__name__ == "MatlabExecutionError":
                    raise RaisedInMatlab(f"MATLAB: {_one_line(error)}") from error
                self.close()
                raise MatlabError(
                    f"MATLAB stopped during {function} ({_one_line(error)}); finished work is kept "
                    "for --resume"
                ) from error
        if "message" in reply:
            raise RaisedInMatlab(f"MATLAB: {reply['message']}")
        return reply["value"]

    def close(self) -> None:
        """Leave the engine. The next call starts another."""
        engine, self._engine, self._failure = self._engine, None, None

        def leave() -> None:
            with suppress(Exception):
                engine.quit()

        if engine is not None:
            # A stuck engine must not hold up the exit.
            leaving = threading.Thread(target=leave, daemon=True)
            leaving.start()
            leaving.join(_CANCEL_SECONDS)
            if leaving.is_alive():
                # At exit, the package would wait for each engine in this list of its own.
                with suppress(AttributeError, ValueError):
                    self._package.engine._engines.remove(weakref.ref(engine))


SESSION = Session()
