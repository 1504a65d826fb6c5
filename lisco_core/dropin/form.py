"""The names in pickles of release 0.2.0."""

from lisco_core.dropin.bounds_encoding import BoundsEncoding, CallLimits

Form = BoundsEncoding
Limits = CallLimits
