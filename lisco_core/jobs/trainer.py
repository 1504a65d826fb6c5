"""The process that trains one attempt of one job."""

import time

from lisco_core.jobs.child import read_brief

if __name__ == "__main__":
    began = time.monotonic()
    lease, settings = read_brief()

    from lisco_core.jobs.attempt import Attempt
    from lisco_core.jobs.leases import Lease

    Attempt(Lease(*lease), settings, began).run()
