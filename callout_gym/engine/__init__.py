"""The rules of the exchange, compiled, over a batch of independent lanes."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
