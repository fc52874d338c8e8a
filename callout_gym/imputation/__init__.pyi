from .imputer import Imputer

__all__ = ["Imputer"]
