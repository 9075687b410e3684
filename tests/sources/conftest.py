from tests.storage.conftest import upload
from tests.storage.test_costs import patient

__all__ = ["patient", "upload"]
