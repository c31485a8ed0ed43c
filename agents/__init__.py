"""AR-CPO for Stable-Baselines3. `__init__.pyi` lists the names. They load on first use, so `exact` needs no torch."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
