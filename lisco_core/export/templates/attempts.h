/* A solve makes attempts until one is certified. Each runs a route of the core in one model's units. */

typedef struct {
    const lisco_model *model;
    const lisco_stage *stages;
    int32_t stage_count;
    int32_t route; /* what a result calls it */
    bool is_warm;  /* it begins at a stream's last answer */
} Attempt;

typedef struct {
    const lisco_problem *problem;
    const lisco_literal *guess; /* from p to w. Null if the guess is constant */
    const Attempt *attempts;    /* the warm ones first */
    int32_t attempt_count;
} Design;
