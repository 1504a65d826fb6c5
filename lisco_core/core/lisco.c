/* The whole core is this one translation unit, so that only the functions of lisco.h have names outside it.
 * Each file uses only those above it. */

#include "lisco.h"

#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "settings.h"
#include "simd.h"

/* Arithmetic on tables */
#include "vectors.c"
#include "operations.c"
#include "elementary.c"
#include "tape.c"
#include "dense.c"
#include "literal.c"
#include "tiles.c"
#include "ldl.c"

/* An iterate and its certificate */
#include "workspace.h"
#include "workspace.c"
#include "residual.c"
#include "trace.c"
#include "certificate.c"

/* The learned solver */
#include "network.c"
#include "predictor.c"
#include "learned_step.c"
#include "anderson.c"
#include "learned.c"

/* Newton's methods */
#include "kkt_system.c"
#include "active_set.c"
#include "semismooth.c"
#include "mehrotra.c"
#include "interior/barrier.c"
#include "interior/direction.c"
#include "interior/initial_point.c"
#include "interior/filter.c"
#include "interior/safeguards.c"
#include "interior/restoration.c"
#include "interior/loop.c"

/* What follows an answer */
#include "local_model.c"
#include "sensitivities.c"

#include "stream.c"
#include "route.c"
