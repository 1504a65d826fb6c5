/* The core of LISCO: from parameters to a certified answer.
 *
 * It is C99 and needs only libm. It allocates nothing and has no writable globals: a problem and a model are constant
 * tables, and all that changes lies in one workspace from the caller. It checks no index in the tables.
 *
 * Names follow the paper: z = (w, nu, lambda), parameters p, equalities h, inequalities g, residual r.
 * Python reads its structures from this file, so each field stands on a line of its own.
 */
#ifndef LISCO_H
#define LISCO_H

#include <stddef.h>
#include <stdint.h>

#ifndef LISCO_API
#define LISCO_API
#endif

/* ---- Tapes: a problem's functions as data. codegen/opcodes.py describes steps and instructions. ---- */

typedef struct {
    int32_t is_sum;
    int32_t first;
    int32_t end;
    int32_t count;
} lisco_step;

typedef struct {
    int32_t op;
    int32_t target;
    int32_t a;
    int32_t b;
    int32_t c;
} lisco_instruction;

typedef void (*lisco_step_code)(const int32_t *indices, const double *numbers, double *values, double *registers,
                                double *result);

typedef struct {
    const lisco_step *steps;
    const lisco_step_code *code; /* for each step: generated code, or null to interpret it */
    const int32_t *functions;    /* the first step of each, and the end of the last. Earlier steps are the prelude */
    const lisco_instruction *instructions;
    const int32_t *indices;
    const double *numbers;
    int32_t inputs; /* the values begin with these, and then come 1 and 0 */
    int32_t values;
    int32_t registers;
} lisco_tape;

/* Linear terms that are left off the tape, because a matrix product is far quicker. */
typedef struct {
    const double *entries;
    int32_t top;
    int32_t left;
    int32_t rows;
    int32_t columns;
    int32_t is_mirrored; /* its transpose is a block too, as in any KKT matrix */
} lisco_block;

/* The problem as it was read. codegen/literal.py describes nodes and routines. */
typedef struct {
    const int32_t *nodes;
    const int32_t *lists;
    const double *numbers;
    int32_t node_count;
    int32_t main; /* the routine from (w, p) to (objective, h, g) */
} lisco_literal;

/* ---- The factorisation of the KKT matrix, which codegen/elimination.py plans. ---- */

typedef void (*lisco_factorise_code)(const double *entries, const double *added, double *factor);
typedef void (*lisco_substitute_code)(const double *factor, double *b);

/* Sparse columns of one length, up to the next run's first. */
typedef struct {
    int32_t length;
    int32_t column; /* the first, with its first entry and its first target */
    int32_t entry;
    int32_t target;
} lisco_run;

typedef struct {
    int32_t size; /* of a factor, which ldl.c describes */
    int32_t pivot_count;
    const int32_t *unknown; /* that each pivot belongs to, or -1 where a panel is filled up */
    int32_t source_count;
    const int32_t *sources; /* pairs of an entry of the matrix and its place in the factor */

    int32_t sparse_count;
    int32_t run_count;
    const lisco_run *runs;
    const int32_t *row;     /* the unknown of each entry's row */
    const int32_t *targets; /* the place that each product of two entries in a column is taken off */

    int32_t first_tile; /* its place in the factor */
    int32_t panel_count;
    const int32_t *panel_start; /* the first tile of each, and the end of the last */
    const int32_t *tile_row;    /* the panel whose unknowns are a tile's rows */
    const int32_t *update_start;
    const int32_t *updates; /* for each panel, pairs of an earlier panel and its tile in this one's rows */

    const lisco_factorise_code *factorise; /* these two point to generated code, or to null */
    const lisco_substitute_code *substitute;
} lisco_ldl;

/* ---- A problem: all that does not depend on training. ---- */

typedef struct {
    int32_t nw;
    int32_t first_lam; /* where lambda begins in z */
    int32_t nz;
    int32_t np;
    double sense;    /* 1 to minimise, -1 to maximise */
    lisco_tape tape; /* from (z, p) to (grad L, h, g), to the objective, and to the varying entries of the matrix */
    int32_t block_count;
    const lisco_block *blocks;
    lisco_literal literal;

    const double *lower; /* of the variables */
    const double *upper;
    const int32_t *bounded;    /* for each entry of z, the variable that it is a bound of, or -1 */
    const int32_t *bound_rows; /* for each variable, the places in z of its lower and its upper bound's multiplier */
    const int32_t *partner;    /* for each inequality, the other side of its two-sided limit, or itself */

    int32_t dual_count;        /* of the user's signed multipliers */
    const int32_t *dual_entry; /* which of them each of (nu, lambda) adds to */
    const double *dual_sign;

    int32_t entry_count; /* in the lower triangle of the KKT matrix: first those that vary */
    int32_t varying_count;
    const int32_t *entry_row;
    const int32_t *entry_column;
    const double *constant_entries;
    lisco_ldl ldl;

    int32_t magnified_count;
    const double *magnifications; /* of the tape's first values, by the sums that they enter, and again by g's alone */
    const double *is_constraint;  /* for each entry of z, 1 if it belongs to an inequality that is no bound */
} lisco_problem;

/* ---- A model: units, starts and the learned step. ---- */

typedef struct {
    const int16_t *weights; /* in panels, as core/packing.py lays them out */
    const float *scales;    /* the unit of each row */
    const float *biases;
    int32_t inputs;
    int32_t outputs;
} lisco_layer;

typedef struct {
    int32_t depth;
    const lisco_layer *layers;
} lisco_perceptron;

/* A factor of the KKT matrix at a typical point, as solving/factors.py describes it. */
typedef struct {
    const double *factor; /* a reduced one */
    const double *center; /* its parameters, as the networks take them */
    const double *activity;
    const double *on_lam; /* the rows' weights, for lambda and g in the user's units */
    const double *on_g;
} lisco_stored_factor;

typedef struct {
    const double *z_unit;   /* the solver sees z / z_unit */
    const double *per_unit; /* 1 / z_unit */
    const double *r_factor; /* and the conditions times r_factor */
    double objective_factor;
    double epsilon; /* of the Fischer-Burmeister function */
    double rho;

    const double *nominal;
    const double *nominal_entries; /* the varying entries of the KKT matrix there */
    const double *p_center;
    const double *p_gain;
    const double *p_lower; /* the training range */
    const double *p_upper;
    int32_t kept_count;
    const int32_t *kept; /* the entries of z that the networks see. The other multipliers stay zero */
    const uint8_t *idle; /* marks those inequalities */
    lisco_ldl reduced;   /* the factorisation without them */

    int32_t widest; /* the most inputs or outputs of any layer */
    lisco_perceptron predictor;
    lisco_layer linear_term;
    double least_lam; /* of a prediction: 0, or minus infinity */
    int32_t answer_count;
    const float *answers;           /* stored ones, as the predictor would give them */
    lisco_perceptron answer_lookup; /* its least output belongs to the nearest */

    /* For moving a start. If there are these w, the answers are changes from them, for other starts within `reach`. */
    const float *answer_starts;
    double reach;
    int32_t shift_count; /* nz or 0 */
    const int32_t *shift;

    lisco_perceptron step;
    int32_t gated_count;      /* none in the paper's recipe, where the perceptron's output is the step */
    const lisco_layer *gated; /* U and V of each gated layer, and then the preconditioner if it is dense */
    int32_t factor_count;
    const lisco_stored_factor *factors;
    lisco_perceptron factor_lookup;
    double gamma;
    double clip;
    int32_t memory; /* of Anderson acceleration */

    int32_t lacks_interior; /* no route has that stage, so a workspace has no room for it, and no saddle is left */
} lisco_model;

/* ---- A request. ---- */

/* The starts come first. */
enum {
    LISCO_KIND_GIVEN,
    LISCO_KIND_PREDICTOR,
    LISCO_KIND_NEAREST,
    LISCO_KIND_MOVED, /* only after a given point */
    LISCO_KIND_LEARNED,
    LISCO_KIND_SEMISMOOTH,
    LISCO_KIND_WARM,
    LISCO_KIND_INTERIOR,
    LISCO_KIND_RESTORATION /* a phase of the last, which only a trace tells apart */
};

enum {
    LISCO_GIVEN_START,
    LISCO_GIVEN_INITIAL,  /* the caller's start: the route gives up on a point that is clearly worse */
    LISCO_GIVEN_UNTOUCHED /* a point to verify, which is not even moved onto its bounds */
};

/* What is done to a given start, which stream.c describes. They combine. */
enum {
    LISCO_MOVE_SHIFTED = 1,
    LISCO_MOVE_EXTRAPOLATED = 2,
    LISCO_MOVE_CORRECTED = 4,
    LISCO_MOVE_CAUTIOUS = 8,    /* the start stays unless that lowers the residual */
    LISCO_MOVE_OLD_FACTOR = 16, /* the first step takes the last call's factorisation */
    LISCO_MOVE_PREDICTED = 32   /* to the prediction, if that is within reach */
};

enum {
    LISCO_MODE_USUAL,             /* restore feasibility where the line search fails or the limits jam the steps */
    LISCO_MODE_FEASIBILITY_FIRST, /* restore at once: the quickest way to find that nothing nearby is feasible */
    LISCO_MODE_PATIENT,           /* sit out a jam, as the objective may lead round a local minimum of the violation */
    LISCO_MODE_ELASTIC            /* regularise the equalities */
};

typedef struct {
    int32_t kind;
    int32_t steps;
    int32_t given;    /* given: what the point is */
    int32_t skip;     /* nearest: how many nearer answers to pass over */
    int32_t move;     /* moved */
    int32_t patience; /* learned: the most steps without progress */
    int32_t mode;     /* interior */
    double damping;   /* semismooth: for each unit of |r| */
    double mu;        /* warm: the first barrier parameter */
} lisco_stage;

/* A route, and the limits on all of it. It begins with a start, which a move and then the learned stage may
 * follow. They stand nowhere else. */
typedef struct {
    const lisco_stage *stages;
    int32_t stage_count;
    int32_t max_iterations;
    int32_t remembers; /* each row is the next call of a stream, and the route begins at its given point */
    double tolerance;
    double seconds;
} lisco_plan;

/* ---- An answer: one row of doubles. After these columns come p, z, the signed multipliers, and any trace. ---- */

enum {
    LISCO_COLUMN_CERTIFIED,
    LISCO_COLUMN_KKT_ERROR,
    LISCO_COLUMN_STATIONARITY,
    LISCO_COLUMN_PRIMAL_FEASIBILITY,
    LISCO_COLUMN_DUAL_FEASIBILITY,
    LISCO_COLUMN_COMPLEMENTARITY,
    LISCO_COLUMN_OBJECTIVE,
    LISCO_COLUMN_LEARNED, /* steps */
    LISCO_COLUMN_NEWTON,
    LISCO_COLUMN_FOUND_BY, /* 0 for the start, 1 for a learned step, 2 for a Newton step */
    LISCO_COLUMN_SECONDS,
    LISCO_COLUMN_OUTSIDE, /* 1 if p is outside the training range, NaN if it is not finite */
    LISCO_COLUMN_ENDING,  /* of the last stage that ran */
    LISCO_COLUMN_STAGES,  /* bit k is set if stage k of the route set a point or took a step */
    LISCO_HEAD
};

/* How a stage left a point that is not certified. */
enum {
    LISCO_ENDING_NEAR,      /* the next stage may go on from it */
    LISCO_ENDING_STALLED,   /* only another start will help */
    LISCO_ENDING_INFEASIBLE /* the violation cannot be lowered from there, which ends the route */
};

/* A trace has these for the start and for each step, as far as the row has room. */
enum {
    LISCO_TRACE_KKT_ERROR,
    LISCO_TRACE_VIOLATION,
    LISCO_TRACE_STATIONARITY,
    LISCO_TRACE_OBJECTIVE,
    LISCO_TRACE_KIND,
    LISCO_TRACE_LENGTH,    /* the share of the full step that was taken */
    LISCO_TRACE_REJECTION, /* why a longer one was not */
    LISCO_TRACE_STOP,      /* why the stage took no further one */
    LISCO_TRACE_WIDTH
};

enum {
    LISCO_REASON_NONE,
    LISCO_REASON_NOT_FINITE,
    LISCO_REASON_RESIDUAL_ROSE,
    LISCO_REASON_LIMIT_AHEAD,
    LISCO_REASON_NO_DECREASE,
    LISCO_REASON_FILTER,
    LISCO_REASON_NO_STEP_ACCEPTED,
    LISCO_REASON_NO_PROGRESS,
    LISCO_REASON_SINGULAR,
    LISCO_REASON_DIVERGING,
    LISCO_REASON_WORSE_THAN_START,
    LISCO_REASON_LEAST_VIOLATION,
    LISCO_REASON_STEP_LIMIT,
    LISCO_REASON_TIME_LIMIT
};

/* ---- Solving. ---- */

typedef struct lisco_workspace lisco_workspace;

/* The bytes for solving `lanes` instances at a time, which share their passes over the networks' weights. */
LISCO_API size_t lisco_workspace_size(const lisco_problem *problem, const lisco_model *model, int32_t lanes);

/* Lay out a workspace at the head of that much memory, which is aligned as for a double. It must not move afterwards,
 * and serves one thread at a time. `clock` gives seconds, and may be null. */
LISCO_API lisco_workspace *lisco_init(void *memory, const lisco_problem *problem, const lisco_model *model,
                                      int32_t lanes, double (*clock)(void));

/* Solve each row in place. The caller has filled in p, and z if the route starts at a given point.
 * Returns whether all had finite parameters and are certified. */
LISCO_API int lisco_solve(lisco_workspace *work, const lisco_plan *plan, double *rows, ptrdiff_t row_count,
                          ptrdiff_t row_width);

/* Forget the calls that a stream has made in this workspace. */
LISCO_API void lisco_reset(lisco_workspace *work);

#endif
