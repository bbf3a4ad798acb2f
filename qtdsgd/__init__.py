"""Decentralized learning under stragglers and limited bandwidth.

The names in `__init__.pyi` are the public API. Everything in a submodule may change.
"""

import lazy_loader

# Each is loaded on first use, so that importing the package starts no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
