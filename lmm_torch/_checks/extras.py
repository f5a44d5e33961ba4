"""Name the extra that a missing package belongs to."""

import importlib.util


def require_extra(extra: str, task: str, *packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(
                f'{task} needs {package}; install the {extra} extra: pip install ".[{extra}]" in '
                "the project's folder",
                name=package,
            )
