/* What the interior method does about steps that the filter accepts but that lead nowhere. */

/* For a new barrier problem, whose theta and phi do not compare with the last one's. */
static void forget_progress(Barrier *b) {
    b->least_theta = b->least_phi = HUGE_VAL;
    b->filter_size = b->barred_steps = b->short_steps = b->idle_steps = 0;
}

/* A nearly singular Hessian gives huge steps. Damp the next one, as Levenberg and Marquardt do.
 * The last was t long, where the bounds allowed `longest`. */
static void adapt_damping(Barrier *b, int nw, double t, double longest) {
    if (t < OVERSHOT * longest && !b->is_barred) {
        const double fitting = largest(b->residual, nw) / (t * largest(b->step, nw));
        b->damping = clamp(larger(DAMPING_GROWTH * b->shift, fitting / DAMPING_GROWTH), MIN_DAMPING, MAX_DAMPING);
    } else if (t > FAIR_STEP * longest) {
        b->damping = b->damping > MIN_DAMPING ? b->damping / DAMPING_GROWTH : 0;
    }
}

/* Pairs from far away may bar the way for good (section 3.2). */
static void watch_filter(Barrier *b) {
    b->barred_steps = b->is_barred ? b->barred_steps + 1 : 0;
    if (b->barred_steps >= MAX_BARRED_STEPS && b->filter_resets < MAX_FILTER_RESETS) {
        b->filter_size = b->barred_steps = 0;
        b->filter_resets++;
    }
}

static void watch_progress(Barrier *b, double t, double theta_before, double error) {
    b->short_steps = t < JAMMED_STEP && b->theta > (1 - 2 * JAMMED_STEP) * theta_before ? b->short_steps + 1 : 0;
    b->idle_steps++;
    if (error < ERROR_PROGRESS * b->least_error) {
        b->least_error = error;
        b->idle_steps = 0;
    }
    if (b->theta > NEGLIGIBLE_THETA && b->theta < THETA_PROGRESS * b->least_theta) {
        b->least_theta = b->theta;
        b->idle_steps = 0;
    }
    if (b->phi + PHI_PROGRESS * fabs(b->phi) < b->least_phi) {
        b->least_phi = b->phi;
        b->idle_steps = 0;
    }
}

/* Whether the limits have cut many steps short in a row, as they do when no feasible point is near. */
static bool is_jammed(const Barrier *b) { return b->short_steps >= MAX_JAMMED_STEPS; }
