import os

# Making it for each of hundreds of small problems would take longer than the tests. Those that need it turn it on.
os.environ.setdefault("LISCO_MACHINE_CODE", "0")
