"""The embedded R: starting it on first use, and calling our own R functions in it."""

import functools
import importlib.metadata
import logging
import os
import re
import shutil
import signal
import subprocess
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rcompat.values import from_r, to_r

__all__ = ["RError", "RUnavailableError", "RWarning", "function", "has_package", "require"]

# The source is evaluated below the global environment, so that a user's own `c` or `t` cannot mask R's.
_COMPILE = """
function(source) {
  target <- eval(parse(text = source, keep.source = FALSE), new.env(parent = parent.env(globalenv())))
  function(arguments) {
    seed <- globalenv()$.Random.seed
    on.exit(
      if (!is.null(seed)) assign(".Random.seed", seed, envir = globalenv())
      else if (!is.null(globalenv()$.Random.seed)) rm(".Random.seed", envir = globalenv())
    )
    warned <- character()
    outcome <- tryCatch(
      withCallingHandlers(
        list(value = do.call(target, arguments, quote = TRUE)),
        warning = function(w) {
          warned <<- union(warned, conditionMessage(w))
          tryInvokeRestart("muffleWarning")
        },
        message = function(m) tryInvokeRestart("muffleMessage")
      ),
      error = function(e) list(error = conditionMessage(e))
    )
    c(outcome, list(warned = warned))
  }
}
"""
_LOAD = "function(name) { suppressWarnings(loadNamespace(name)); NULL }"
_INSTALL_PACKAGE = {
    "quantreg": 'Run install.packages("quantreg") in R, or `apt install r-cran-quantreg` on Debian.',
    "rqpd": "Install it from its R-Forge project, or add the library that holds it to R_LIBS.",
}

_starting = threading.Lock()


class RUnavailableError(ImportError):
    """R, rpy2 or an R package is missing, or they do not work together."""


class RError(RuntimeError):
    """R code stopped with an error."""


class RWarning(UserWarning):
    """R code gave a warning."""


def require(*packages: str) -> None:
    """Start R if it is not running, and load the namespaces of `packages` without attaching them."""
    _interface()
    for name in packages:
        _load(name)


def has_package(name: str) -> bool:
    """Whether R can be started and can load the package."""
    try:
        require(name)
    except RUnavailableError:
        return False
    return True


@functools.cache
def function(source: str) -> Callable[..., Any]:
    """Make a Python callable from the source of an R function. R starts at the first call.

    `source` must be a constant: data go in as arguments, converted as `rcompat.values` describes. Calls
    from several threads take turns. R's errors are raised as `RError`, its warnings are issued as
    `RWarning`, its messages are dropped, and its random state is put back after each call.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        r = _interface()
        with r.openrlib.rlock:
            arguments = r.ListSexpVector([to_r(value, r) for value in (*args, *kwargs.values())])
            if kwargs:
                arguments.do_slot_assign("names", r.StrSexpVector([""] * len(args) + list(kwargs)))
            outcome = from_r(_compile(source)(arguments), r)
        for message in outcome["warned"]:
            warnings.warn(message, RWarning, stacklevel=2)
        if "error" in outcome:
            raise RError(outcome["error"][0])
        return outcome["value"]

    return call


@functools.cache
def _compile(source: str) -> Any:
    r = _interface()
    return r.baseenv["eval"](r.parse(_COMPILE), r.baseenv)(source)


@functools.cache
def _load(name: str) -> None:
    try:
        function(_LOAD)(name)
    except RError as error:
        fix = _INSTALL_PACKAGE.get(name, f'Run install.packages("{name}") in R.')
        raise RUnavailableError(f"R cannot load the package {name} ({error}). {fix}") from None


def _interface() -> Any:
    with _starting:
        return _start()


@functools.cache
def _start() -> Any:
    try:
        with _undisturbed():
            import rpy2.rinterface as rinterface

            if not rinterface.embedded.isinitialized():
                rinterface.initr()
    except Exception as error:  # A mismatched rpy2 fails in many ways: ffi.error, OSError, ValueError.
        raise RUnavailableError(_diagnosis(_r_version(), _rpy2_version(), error)) from error
    return rinterface


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Keep rpy2's start-up notices off the screen, and the program's Ctrl-C handler and loader path in place.

    This process has read its loader path already. R's would only reach worker processes, and there it can
    put the system's libpython in place of the interpreter's own.
    """
    handler, loader_path = signal.getsignal(signal.SIGINT), os.environ.get("LD_LIBRARY_PATH")
    logger = logging.getLogger("rpy2")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
        os.environ.pop("LD_LIBRARY_PATH", None)
        if loader_path is not None:
            os.environ["LD_LIBRARY_PATH"] = loader_path
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


def _r_version() -> tuple[int, int] | None:
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=os.path.join(home, "bin") if home else None)
    if program is None:
        return None
    try:
        done = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return None
    found = re.search(r"R [^\n]*?(\d+)\.(\d+)\.\d+", done.stdout + done.stderr)
    return (int(found[1]), int(found[2])) if found else None


def _rpy2_version() -> str | None:
    try:
        return importlib.metadata.version("rpy2")
    except importlib.metadata.PackageNotFoundError:
        return None


def _diagnosis(r_version: tuple[int, int] | None, rpy2_version: str | None, error: Exception) -> str:
    """Say why R did not start, and what to install on this machine."""
    if r_version is None:
        home = os.environ.get("R_HOME")
        return (
            f"R was not found {f'in R_HOME ({home})' if home else 'on the PATH'}. Install R and quantreg "
            "(`apt install r-base-dev r-cran-quantreg` on Debian) or point R_HOME at them. Then run "
            '`pip install "rpy2>=3.6"` for R 4.5 or later, or `pip install rpy2==3.5.17` for an older R.'
        )
    r = "R {}.{}".format(*r_version)
    old_r = r_version < (4, 5)
    wanted, extra = ("rpy2==3.5.17", "r-legacy") if old_r else ('"rpy2>=3.6"', "r")
    fix = f'`pip install {wanted}`, or `pip install ".[{extra}]"` in the project\'s folder'
    if rpy2_version is None:
        return f"{r} is installed, but rpy2, which connects Python to it, is not. Run {fix}."
    old_rpy2 = tuple(map(int, re.findall(r"\d+", rpy2_version)[:2])) < (3, 6)
    if old_r and not old_rpy2:
        return (
            f"rpy2 {rpy2_version} needs R 4.5 or later, and this machine has {r}. "
            f"Run `pip uninstall rpy2 rpy2-rinterface rpy2-robjects`, then {fix}."
        )
    return (
        f"rpy2 {rpy2_version} could not start {r} ({error}). Rebuild it for this R with "
        f"`pip install --force-reinstall --no-cache-dir {wanted}`."
    )
