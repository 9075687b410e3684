from tests.storage.conftest import upload

__all__ = ["upload"]
