/* All that changes during a solve. */

/* A perceptron's layers pass between the first two. The third goes round it, or through the gated layers. */
enum { FEATURES, HIDDEN, BYPASS, FLOAT_VECTORS };

/* One instance while it is being solved. A workspace has a few, which pass through the networks together. */
typedef struct {
    double *row;        /* of the caller's table */
    double *z;          /* the head of the tape's values, so p follows it */
    double *conditions; /* (grad L, h, g) in the user's units */
    double *r;          /* the residual, in the solver's */
    double *anchor;     /* the point that a stage backs up to */
    double *best;       /* the point with the least KKT error so far */

    double norm;  /* of r */
    double error; /* the KKT error in the user's units, and its four parts */
    double stationarity;
    double primal;
    double dual;
    double complementarity;
    double objective; /* as it is minimised, while the evaluation is literal */
    bool is_literal;  /* whether the conditions come from the literal evaluation, and not from the tape */
    bool is_unnetted; /* whether an answer would have other multipliers than z */
    bool is_untouched;
    bool is_certified;
    bool tries_old_factor;

    double first_objective; /* at the caller's start, or infinity */
    double first_violation;
    bool is_uphill; /* whether the steps have led to a point that is clearly worse than that */

    int learned; /* steps */
    int newton;
    int limit; /* the count of both at which the present stage must end */
    double deadline;
    uint64_t stages; /* a bit for each of the route's that has run */
    double best_error;
    int best_learned; /* the two counts when the best point was found */
    int best_newton;

    /* The last step, for the trace */
    int kind;
    int rejection;
    double length;

    /* The learned stage */
    float *floats[FLOAT_VECTORS];
    int16_t *rounded; /* a layer's input in whole numbers of this unit */
    float rounded_unit;
    const lisco_stored_factor *factor;
    double factor_length; /* of that factor's step */
    double alpha;
    double anchor_norm;
    int idle;       /* steps since the anchor last moved */
    int remembered; /* steps in the history of Anderson acceleration, a ring of these: */
    double *moves;  /* in the solver's units */
    double *points; /* where each ended */
    double *gram;   /* of the moves */
} Lane;

/* A change of the active set since the factorisation, as active_set.c describes it. */
typedef struct {
    int row;
    double pivot; /* v . u: positive if the row has joined */
    double *v;
    double *u;
} Update;

/* The system that Newton's steps solve, as kkt_system.c states it. */
typedef struct {
    double *entries; /* of the KKT matrix in the user's units, where it was last taken */
    double *scaled;  /* and in the solver's */
    double *entry_scale;
    double *regularisation; /* of the Hessian's diagonal, before any shift */
    double *added;          /* to the whole diagonal */
    const lisco_ldl *ldl;   /* of the factor that stands: the whole one or the reduced one */
    double *factor;
    double *scratch;
    bool is_reusable; /* the factor is of an active set, at a minimum */
    int update_count;
    Update updates[MAX_UPDATES];
    double *dual_diagonal; /* E */
    double *dual_residual; /* e */
    double *step;
} KktSystem;

/* The interior method's barrier problem, as interior/barrier.c states it. Its arrays are as long as z, and the slack
 * of an inequality has the index of its multiplier. */
typedef struct {
    double mu;
    double sigma;
    double equality_regularisation;
    double *unit;   /* the method sees z / unit */
    double *factor; /* and the conditions times factor */
    double *relaxation;

    double *point; /* the iterate */
    double *slack;
    double *residual; /* (grad L, c) there */
    double theta;     /* |c| */
    double phi;
    double *trial_slack; /* the same at the trial point, which is the lane's z */
    double *trial_residual;
    double trial_theta;
    double trial_phi;

    double *entries;   /* of the KKT matrix */
    double *diagonal;  /* what is added to them: the shift, and -E */
    double shift;      /* of the factorisation that stands */
    double last_shift; /* the last that the inertia called for */
    double damping;    /* the least for the next step */
    double *right;
    double *basis; /* for refining a step */
    double *step;
    double *slack_step;
    double *corrected; /* c as a second-order correction has it */
    double *aimed;     /* the multipliers that restoration aims at */

    double first_theta; /* at the start, and at least 1 */
    double *filter;     /* pairs of theta and phi */
    int filter_size;
    bool is_barred; /* whether only the filter stood against the last trial point that was turned down */

    /* What the safeguards watch: runs of steps that were barred, short or no use, and the best so far. */
    int barred_steps;
    int filter_resets;
    int short_steps;
    int idle_steps;
    double least_error;
    double least_theta;
    double least_phi;
} Barrier;

/* What a stream's last call was given. */
typedef struct {
    int calls; /* so far, up to 2 */
    double *start;
    double *p;
    double *p_change; /* since the call before */
} History;

/* The system that local_model.c solves, and what sensitivities.c needs besides. */
typedef struct {
    const double *matrix; /* each entry times its row's factor and its column's unit */
    const double *unit;
    const double *factor;
    int substitutions;  /* that a solve is known to need, or 0 to watch its residual */
    double *own_matrix; /* these three only after equilibration */
    double *own_unit;
    uint8_t *is_weak;
    double *probe; /* numbers of sizes between 0.5 and 1, for z and for p */
    double *right;
    double *x;
    double *rest;

    double *values; /* these two of the Jacobian's tape */
    double *registers;
    double *slopes;
    double *other_slopes;
    double *chain;
    double *slope_sizes; /* these two for each parameter */
    uint8_t *doubts;
} Local;

struct lisco_workspace {
    const lisco_problem *problem;
    const lisco_model *model;
    double (*clock)(void);
    const lisco_plan *plan;
    int nw, first_lam, nz, ng; /* the problem's sizes. ng counts the inequalities */
    int trace_start;           /* in a row */
    ptrdiff_t trace_end;
    ptrdiff_t row_width;

    int lane_count;
    Lane *lanes;
    Lane **live; /* those that are still iterating */

    /* The rest serves one lane at a time. */
    double *registers; /* of the tape */
    Sweep sweep;
    double *netted;         /* lambda as an answer has it */
    double *pulls;          /* the sizes of the constraints' terms in grad L */
    double *per_usual_size; /* of each entry of z */
    double *entry_reach;    /* the greater usual size of an entry's row and column */
    double *dphi_dg;        /* the paper's C and D */
    double *dphi_dlam;
    double *kept_point; /* over the entries of z that the networks see */
    double *kept_step;
    double *kept_per_unit;
    double *mixing; /* the system for Anderson's weights */
    KktSystem kkt;
    double *scaled_lam; /* these four in Mehrotra's method */
    double *slack;
    double *slack_step;
    double *products;
    Barrier barrier;
    History history;
    Local local;
};
typedef lisco_workspace Work;

static double now(const Work *work) { return work->clock ? work->clock() : 0; }

static bool is_past(const Work *work, double deadline) { return deadline < HUGE_VAL && now(work) > deadline; }

static int steps_taken(const Lane *lane) { return lane->learned + lane->newton; }

static void allow_steps(const Work *work, Lane *lane, int steps) {
    lane->limit = fewer(steps_taken(lane) + steps, work->plan->max_iterations);
}

static void run_function(const Work *work, int function, const Lane *lane, double *result) {
    run_tape(&work->problem->tape, function, lane->z, work->registers, result);
}
