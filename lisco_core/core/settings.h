/* Every number that steers the core. Brackets hold those of the equations in Waechter and Biegler (2006). */

/* ---- The certificate ---- */
static const double UNIT_ROUNDOFF = 0x1p-53;
static const double ROUNDING_MARGIN = 8 * 0x1p-53; /* of the sum of the terms' sizes */
static const double TERMS_PER_ENTRY = 4;           /* that an entry of the KKT matrix is taken to stand for */
static const double ERROR_ACCURACY = 1e-3;         /* to which an error above the tolerance is right */
static const double CLEARLY_WORSE = 1e-3;          /* an objective's rise, relative to its size */
static const double BARELY_ACTIVE = 1e-30; /* a multiplier that keeps a bound in the active set, to no other effect */

/* ---- All Newton stages ---- */
static const double REGULARISATION = 1e-8; /* keeps every pivot away from zero */
static const double NEAR_SOLUTION = 1e-3;  /* the residual from which the semismooth stage may finish */

/* The shifts of the Hessian's diagonal that are tried, until the KKT matrix has the inertia of a minimum. */
typedef struct {
    double first;        /* where no shift was needed before */
    double first_growth; /* and the factor from there on */
    double decrease;     /* otherwise this share of the last shift */
    double least;        /* but at least this */
    double growth;       /* and the factor from there on */
    double limit;
} ShiftSchedule;
static const ShiftSchedule NEWTON_SHIFTS = {
    .first = 1e-4, .first_growth = 8, .decrease = 1.0 / 4, .least = 1e-4, .growth = 8, .limit = 1e12};
static const ShiftSchedule INTERIOR_SHIFTS = {
    .first = 1e-4, .first_growth = 100, .decrease = 1.0 / 3, .least = 1e-20, .growth = 8, .limit = 1e30};

/* ---- The learned stage ---- */
static const double LEARNED_MAX_RISE = 10;    /* a residual this many times the least so far takes the step back */
static const double FACTOR_MAX_RISE = 1000;   /* a step that changes the active set raises it, as Newton's does */
static const double LEARNED_BACKTRACK = 0.95; /* of the step length */
static const double ANDERSON_RIDGE = 1e-8;    /* on each step's own square, as steps shrink by orders of magnitude */
enum { ANDERSON_DELAY = 3 };                  /* steps of a dense network before it: most instances need no more */

/* ---- Streams ---- */
static const double JUMP = 10; /* a change of the parameters that is this many times the next */

/* ---- Semismooth Newton ---- */
static const double INACTIVE_DIAGONAL = 1e14; /* of an inequality that has no say, until its multiplier is zero */
static const double FB_FLAT_SLOPE = 1e-6;     /* in g, below which an inequality without a multiplier is left out */
static const double ACTIVE_SET_RADIUS = 1;    /* the residual below which to commit to an active set */
static const double REUSE_DECREASE = 0.03;    /* a step that shrinks it so far leaves the factor good for another */
static const double NONMONOTONE_RISE = 10;    /* by which the first steps may raise it: a strict search gets stuck */
static const double NONMONOTONE_FLOOR = 1e-2;
static const double LEAST_UPDATE_PIVOT = 1e-5; /* below it, a row that joins depends on the active ones */
enum { MAX_UPDATES = 3 };                      /* of a factor's active set. Each costs a substitution */
enum { NONMONOTONE_STEPS = 12, NONMONOTONE_ACTIVE_SET_STEPS = 4 };
static const double SEMISMOOTH_PROGRESS = 0.9; /* the share of the least residual that counts as progress */
enum { SEMISMOOTH_PATIENCE = 10 };             /* steps without any */
static const double SEMISMOOTH_ARMIJO = 1e-4;
static const double SEMISMOOTH_MIN_STEP = 1e-5;
static const double CANCELLED = 1e-15;      /* the share of an unknown that is only rounding after a step */
static const double LARGE_MULTIPLIER = 1e3; /* in the solver's units */
static const double WORTH_SHRINKING = 0.1;  /* the share of such multipliers that may be left */
enum { STEPS_AFTER_SHRINKING = 6 };

/* ---- Mehrotra's predictor and corrector ---- */
static const double MEHROTRA_MIN_MU = 0.1;        /* of the tolerance, in the user's units */
static const double MEHROTRA_MIN_CENTRING = 1e-3; /* the fastest fall of mu in one step */
static const double MEHROTRA_SHORT_STEP = 0.01;
enum { MEHROTRA_MAX_SHORT_STEPS = 6 };
static const double SLOW_CONVERGENCE = 0.3; /* the share of the error that a whole step leaves */
static const double REGULARISATION_DECREASE = 1e-2;
static const double MIN_REGULARISATION = 1e-12;

/* ---- The interior method: the barrier problems ---- */
static const double FRACTION_TO_BOUNDARY = 0.99; /* tau_min of (8) */
static const double MAX_FRACTION_TO_BOUNDARY = 1 - 1e-12;
static const double INITIAL_MU = 0.1;
static const double MIN_MU = 0.005;           /* of the tolerance, in the user's units */
static const double MU_DECREASE = 0.2;        /* kappa_mu of (7) */
static const double MU_POWER = 1.5;           /* theta_mu */
static const double BARRIER_TOLERANCE = 10;   /* kappa_epsilon, as a multiple of mu */
static const double MULTIPLIER_SCALE = 100;   /* s_max of (5) */
static const double MAX_OFF_CENTRE = 1e10;    /* kappa_Sigma of (16) */
static const double LOOSEST_TOLERANCE = 1e-6; /* that shapes the path */
static const double CONVERGED_SHARE = 0.01;   /* of the tolerance, which it goes on to */
enum { MAX_STEPS_WITHIN_TOLERANCE = 5 };      /* unless that takes more than these */
static const double DIVERGENCE = 1e20;        /* of a variable */
static const double WORTH_RESCALING = 10;     /* the least gain in the objective's weight */
static const double ELASTIC_SHARE = 1e-2;     /* the equalities' regularisation, as a share of mu */
static const double MIN_ELASTIC = 1e-8;
static const double EXPLOSION = 100;       /* the growth of nu in one step at which it is estimated anew */
static const double EXPLOSION_FLOOR = 1e4; /* counted from at least this */

/* The initial point */
static const double BOUND_PUSH = 1e-2; /* kappa_1 and kappa_2 */
static const double MAX_GRADIENT = 10; /* g_max, for the objective: a steeper one overwhelms the barrier */
static const double MIN_OBJECTIVE_WEIGHT = 1e-8;
static const double MIN_ROW_SIZE = 1e-2; /* that a constraint is divided by */
static const double MAX_ROW_SIZE = 1e12;
static const double VANISHING_ROW = 1e-10;   /* one that is left as it is */
static const double BOUND_RELAXATION = 1e-3; /* of the tolerance */

/* The direction */
static const double TRUE_REGULARISATION = 1e-4; /* the share that the true matrix keeps, so as never to be singular */
static const double MAX_DUAL_RELIEF = 1e3;      /* by which large multipliers shrink the regularisation */
static const double REFINEMENT_TOLERANCE = 1e-9;
static const double REFINEMENT_PROGRESS = 0.01; /* the share of the squared residual that a round must remove */
enum { MAX_REFINEMENTS = 6 };

/* Saddles */
static const double SYMMETRY_BREAKING = 1e-3;
static const double MIN_CURVATURE = 1e-6;       /* less negative curvature than this may be rounding */
static const double MIN_CURVATURE_SHARE = 0.01; /* and so may this share of the shift */
static const double ESCAPE_LENGTH = 0.1;
static const double ESCAPE_MU = 1e-4;
enum { INVERSE_ITERATIONS = 12, MAX_ESCAPES = 4, STEPS_AFTER_ESCAPE = 200 };

/* The filter line search */
static const double THETA_MARGIN = 1e-5;  /* gamma_theta of (18) */
static const double PHI_MARGIN = 1e-8;    /* gamma_phi */
static const double THETA_POWER = 1.1;    /* s_theta of (19) */
static const double PHI_POWER = 2.3;      /* s_phi */
static const double FILTER_ARMIJO = 1e-8; /* eta_phi of (20) */
static const double THETA_MIN = 1e-4;     /* as a multiple of theta at the start */
static const double THETA_MAX = 1e2;
static const double MAX_PHI_RISE = 1e5;     /* in one step, as a multiple of its size */
static const double MIN_STEP_SAFETY = 0.05; /* gamma_alpha of (23) */
static const double MIN_STEP = 1e-16;
static const double CORRECTION_PROGRESS = 0.99; /* kappa_soc */
static const double RELATIVE_NOISE = 2e-15;
static const double NEGLIGIBLE_THETA = 1e-12;
static const double TINY_STEP_THETA = 1e-4; /* below which a step may count as tiny */
enum { MAX_CORRECTIONS = 4, FILTER_ROOM = 256, MAX_SEARCH_FAILURES = 4 };

/* Safeguards */
static const double OVERSHOT = 0.02; /* a step that the line search cuts to this share was too bold */
static const double FAIR_STEP = 0.3; /* and one of this share was not */
static const double DAMPING_GROWTH = 10;
static const double MIN_DAMPING = 1e-8;
static const double MAX_DAMPING = 1e12;
static const double FAILURE_DAMPING = 1e-6; /* the least after a search that found no step */
static const double FAILURE_DAMPING_GROWTH = 100;
static const double JAMMED_STEP = 0.03;
static const double ERROR_PROGRESS = 0.9; /* shares of the least so far that count as progress */
static const double THETA_PROGRESS = 0.99;
static const double PHI_PROGRESS = 1e-10; /* and a relative fall that does */
enum { MAX_BARRED_STEPS = 5, MAX_FILTER_RESETS = 5, MAX_JAMMED_STEPS = 8, INTERIOR_PATIENCE = 50 };

/* Restoration, and the shares of the violation that it must reach */
static const double GOAL_AT_ONCE = 1e-4;
static const double GOAL_AFTER_JAM = 0.1;
static const double GOAL_AFTER_FAILURE = 0.9;
static const double WORTH_RESTORING = 1e-10; /* theta, after a search that found no step */
static const double FULLY_RESTORED = 1e-14;
static const double NO_WEIGHT = 1e-30; /* of the objective: the tape has no switch, but such multipliers drown it */
static const double RESTORATION_BARRIER = 1e-2; /* at first, about mu / e */
static const double RESTORATION_DECREASE = 0.1; /* of that */
static const double RESTORATION_DAMPING = 1e-6; /* at first, times e: it stands in for the paper's proximity term */
static const double RESTORATION_MIN_DAMPING = 1e-16;
static const double RESTORATION_ARMIJO = 1e-4;
static const double RESTORATION_MIN_STEP = 1e-12;
static const double TRUE_SLACK_SHARE = 0.1;   /* of its slack, from which a constraint that holds takes its own room */
static const double STATIONARY = 1e-7;        /* a slope of the violation that counts as zero */
static const double NEARLY_STATIONARY = 1e-4; /* and one that does once progress is slow */
static const double MAX_RESTORED_MULTIPLIER = 1e3; /* that the main method goes on with */
enum { RESTORATION_SLOW_STEPS = 8, RESTORATION_PATIENCE = 40, RESTORATION_MAX_ESCAPES = 3 };
