"""What `help` and a notebook's tooltips show of the public names."""

import inspect
from types import ModuleType
from typing import Any

_BOOKKEEPING = {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__match_args__"}


class Quiet(type):
    """For a dataclass, whose private fields and raw types `help` would list."""

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name not in {*_BOOKKEEPING, "__signature__"}]


def tidy_signatures(module: ModuleType) -> None:
    """Drops private parameters, and the annotations: a docstring has the types in plain words."""
    for value in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(value):
            tidy_signatures(value)
        elif inspect.isclass(value):
            for name, member in vars(value).items():
                if not name.startswith("_") or name.endswith("__"):
                    _tidy(getattr(member, "__func__", member))
        else:
            _tidy(value)


def _tidy(function: Any) -> None:
    if inspect.isfunction(function):
        given = inspect.signature(function).parameters.values()
        public = [p.replace(annotation=p.empty) for p in given if not p.name.startswith("_")]
        function.__signature__ = inspect.Signature(public)  # type: ignore[attr-defined]
