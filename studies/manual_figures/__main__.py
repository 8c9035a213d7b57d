"""Draw the pictures of the modules that are named, or of every module in this package."""

import importlib
import pkgutil
import sys
from pathlib import Path

if __name__ == "__main__":
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    names = [module.name for module in modules if not module.name.startswith("_")]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"Unknown module {unknown.pop()!r}. Use some of: {' '.join(names)}")
    for name in sys.argv[1:] or names:
        importlib.import_module(f"studies.manual_figures.{name}").main()
