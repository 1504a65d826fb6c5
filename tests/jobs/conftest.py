from tests.support.stores import database, make_service, postgres, registry, settings  # noqa: F401
