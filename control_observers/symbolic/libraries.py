"""Import CasADi and llvmlite when they are first needed, and say why if one cannot be used."""

import importlib
import os
import threading
from typing import Any

#: CasADi's expressions share their nodes, with counts that are not safe across threads.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child has no other threads, so none may be in the middle of such work when it is made.
    os.register_at_fork(
        before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release
    )


class UntraceableError(ValueError):
    """Some code cannot be recorded, or its record cannot be used; the message says why."""


class Library:
    """An optional import. A library that has failed once is not tried again."""

    def __init__(self, module: str, title: str, remedy: str = "") -> None:
        self._module = module
        self._title = title
        self._remedy = remedy
        self.failure: str | None = None

    def __call__(self) -> Any:
        """Return the module."""
        if self.failure is None:
            try:
                return importlib.import_module(self._module)
            except ModuleNotFoundError:
                self.failure = f"{self._title} is not installed{self._remedy}"
            except Exception as error:
                self.give_up(error)
        raise UntraceableError(self.failure)

    def give_up(self, error: Exception) -> None:
        """Note that the library is broken."""
        self.failure = f"{self._title} is broken ({error!r:.200})"

    def is_usable(self) -> bool:
        """Tell whether the library loads."""
        try:
            self()
        except UntraceableError:
            return False
        return True


casadi = Library("casadi", "CasADi")
llvm = Library("llvmlite.binding", "llvmlite", " (the 'fast' extra)")
