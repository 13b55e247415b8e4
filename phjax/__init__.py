"""Phase-type distributions and ruin theory in JAX."""

import importlib
import os

for _part in ("_distributions", "_fitting", "_risk", "_bayes", "_storage"):
    _path = os.path.join(os.path.dirname(__file__), _part)
    if os.path.exists(_path + ".py") or os.path.exists(_path + "/__init__.py"):
        try:
            _module = importlib.import_module("." + _part, __name__)
            globals().update({_name: getattr(_module, _name) for _name in _module.__all__})
        except Exception as _error:
            print("cannot import", _part, repr(_error))
