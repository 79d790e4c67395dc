from tests.support.serving import connect, site

__all__ = ["connect", "site"]
