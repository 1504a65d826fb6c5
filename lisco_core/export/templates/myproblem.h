/* A solver for one nonlinear program, with a KKT certificate. LISCO wrote it; README.md says how to use it. */
#ifndef MYPROBLEM_SOLVER_H
#define MYPROBLEM_SOLVER_H

#ifdef __cplusplus
extern "C" {
#endif

/* @constants */

/* A status. The negative ones are errors, after which the result's numbers are NaN. */
enum {
    MYPROBLEM_ERROR_MEMORY = -3,     /* the workspace is too small for this processor's vectors */
    MYPROBLEM_ERROR_OPTIONS = -2,    /* one is out of range, or there is a time limit and no clock */
    MYPROBLEM_ERROR_NOT_FINITE = -1, /* a parameter is NaN or infinite */
    MYPROBLEM_NOT_CERTIFIED = 0,     /* which does not say that the problem is infeasible */
    MYPROBLEM_CERTIFIED = 1,
    MYPROBLEM_STEP_LIMIT = 2,
    MYPROBLEM_TIME_LIMIT = 3
};

/* The route that found a result's point. */
enum { MYPROBLEM_ROUTE_NONE, MYPROBLEM_ROUTE_TRAINED, MYPROBLEM_ROUTE_UNTRAINED };

/* The stage that found a certified one. INITIAL is a start that needed no step, and was no prediction. */
enum { MYPROBLEM_BY_NONE, MYPROBLEM_BY_INITIAL, MYPROBLEM_BY_PREDICTOR, MYPROBLEM_BY_LEARNED, MYPROBLEM_BY_NEWTON };

typedef struct {
    int certified; /* 1 if these numbers are finite and kkt_error is within the tolerance, and otherwise 0 */
    int status;
    int route;
    int solved_by;
    int learned_steps;
    int newton_steps;
    int is_outside_training_range;
    double objective;
    double kkt_error; /* the largest of the next four, which are infinity norms in the problem's own units */
    double stationarity;
    double primal_feasibility;
    double dual_feasibility;
    double complementarity;
    double primal[MYPROBLEM_VARIABLES];
    double dual[MYPROBLEM_DUALS]; /* at least 0 against an upper limit, and at most 0 against a lower one */
} myproblem_result;

/* They may change between calls. The limits hold for all attempts of a call together. */
typedef struct {
    double tolerance;      /* 1e-6 at first */
    int max_steps;         /* 100,000 at first, which no route reaches */
    double max_seconds;    /* infinite at first. The clock is read before each step */
    double (*clock)(void); /* in seconds. Only a time limit needs it */
} myproblem_options;

/* All that a solve changes. It serves one thread at a time, and may be too large for a stack. */
typedef struct {
    myproblem_options options;
    union {
        double alignment;
        unsigned char bytes[MYPROBLEM_WORKSPACE_BYTES];
    } memory;
} myproblem_workspace;

/* Call this first. */
void myproblem_init(myproblem_workspace *work);

/* Solve for the MYPROBLEM_PARAMETERS numbers of p. Returns result->certified.
 * Without a certificate, the result has the point with the least KKT error. */
int myproblem_solve(myproblem_workspace *work, const double *p, myproblem_result *result);

/* The same for the next call of a control loop. It starts from the last answer that was certified or cut short by a
 * limit, since the last myproblem_solve. If there is none, or that start fails, it solves afresh. */
int myproblem_continue(myproblem_workspace *work, const double *p, myproblem_result *result);

/* The certificate of a point from anywhere. A multiplier where there is no limit is refused. A loop goes on as it was.
 */
int myproblem_verify(myproblem_workspace *work, const double *p, const double *primal, const double *dual,
                     myproblem_result *result);

#ifdef __cplusplus
}
#endif

#endif
