"""A file as columns or as JSON records. It knows nothing of auctions."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
