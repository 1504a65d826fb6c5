"""The process that solves chunks of one sweep, for as long as any is free."""

from lisco_core.jobs.child import read_brief

if __name__ == "__main__":
    share, settings = read_brief()

    from lisco_core.jobs.chunks import Share
    from lisco_core.jobs.shift import Shift

    Shift(Share(*share), settings).run()
