import os
import signal

# Making it for each of hundreds of small problems would take longer than the tests. Those that need it turn it on.
os.environ.setdefault("LISCO_MACHINE_CODE", "0")

# A shell starts a background job with Ctrl-C ignored, and its children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
