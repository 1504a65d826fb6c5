/* Solves points that training never saw, and compares with what LISCO found in Python. Exits with 0 if all is well. */

#include <math.h>
#include <stdio.h>

#include "myproblem.h"

/* Each has the objective, and then the parameters. The last is not finite. */
static const double POINTS[][1 + MYPROBLEM_PARAMETERS] = {
    /* @points */
};
enum { COUNT = sizeof POINTS / sizeof *POINTS - 1 };

static myproblem_workspace work;
static myproblem_result result, verified;
static int checks, failures;

static void check(int holds, const char *what, int point) {
    checks++;
    failures += !holds;
    if (!holds) printf("Point %d: %s (status %d, KKT error %g).\n", point, what, result.status, result.kkt_error);
}

int main(void) {
    myproblem_init(&work);
    for (int k = 0; k < COUNT; k++) {
        const double objective = POINTS[k][0], *p = POINTS[k] + 1;
        check(myproblem_solve(&work, p, &result), "it is not certified", k);
        check(fabs(result.objective - objective) <= 1e-4 * (1 + fabs(objective)), "the objective differs", k);
        check(myproblem_verify(&work, p, result.primal, result.dual, &verified), "the answer does not verify", k);
        result.primal[0] = NAN;
        check(!myproblem_verify(&work, p, result.primal, result.dual, &verified), "a wrong answer verifies", k);
        check(myproblem_continue(&work, p, &result) && !result.newton_steps, "a loop forgets its answer", k);
    }
#if MYPROBLEM_PARAMETERS
    myproblem_solve(&work, POINTS[COUNT] + 1, &result);
    check(!result.certified && result.status == MYPROBLEM_ERROR_NOT_FINITE, "NaN is not refused", COUNT);
#endif
    printf("myproblem: %d of %d checks on %d points have passed.\n", checks - failures, checks, COUNT);
    return failures != 0;
}
