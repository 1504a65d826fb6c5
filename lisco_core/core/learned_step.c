/* The learned step, in its three forms: the paper's perceptron, gates before a dense preconditioner, and gates after a
 * stored factor. */

static const double NOT_ZERO = 1e-30;    /* added to a length that is divided by */
static const double LOG_NORM_GAIN = 0.1; /* of the feature that tells the gates the size of the residual */

/* x += V (gates * U x) for each gated layer, with x in the bypass. */
static void apply_gated_layers(const lisco_model *model, Lane *const *lanes, int count, int gates) {
    const int hidden = 1 - gates;
    for (ptrdiff_t d = 0; d < model->gated_count; d++) {
        const lisco_layer *pair = model->gated + 2 * d;
        apply_layer(pair, lanes, count, BYPASS, hidden);
        for (int k = 0; k < count; k++) {
            const float *gate = lanes[k]->floats[gates] + d * pair->outputs;
            float *restrict x = lanes[k]->floats[hidden];
            for (int i = 0; i < pair->outputs; i++) x[i] *= gate[i];
        }
        add_layer(pair + 1, lanes, count, hidden, BYPASS);
    }
}

/* Write the softened distance from the nominal point and the activities, and divide the entries of the bypass that
 * belong to phi by D - C. Returns the end of those features. */
static float *write_gate_features(const Work *work, const Lane *lane) {
    const lisco_model *model = work->model;
    const int first = work->first_lam, size = model->kept_count;
    float *features = lane->floats[FEATURES], *x = lane->floats[BYPASS];
    for (int k = 0; k < first; k++) features[k] = (float)((lane->z[k] - model->nominal[k]) * model->per_unit[k]);
    take_fb_slopes(work, lane);
    for (int i = first; i < size; i++) {
        const int k = model->kept[i];
        const double by_g = work->dphi_dg[k - first], weight = 1 / (work->dphi_dlam[k - first] - by_g);
        features[i] = (float)((lane->z[k] - model->nominal[k]) * model->per_unit[k]);
        features[size + i - first] = (float)(-by_g * weight);
        x[i] = (float)(x[i] * weight);
    }
    for (int i = 0; i < size; i++) features[i] /= 1 + fabsf(features[i]);
    return features + size + (size - first);
}

/* Add alpha gamma min(|r|, clip) Psi(r / |r|, |r|, p) to z of each lane. */
static void take_dense_step(const Work *work, Lane *const *lanes, int count) {
    const lisco_model *model = work->model;
    const bool is_gated = model->gated_count > 0;
    for (int k = 0; k < count; k++) {
        const Lane *lane = lanes[k];
        const double norm = lane->norm + NOT_ZERO, inverse = 1 / norm;
        float *x = lane->floats[is_gated ? BYPASS : FEATURES];
        take_kept(work, lane->r, work->kept_step);
        for (int i = 0; i < model->kept_count; i++) x[i] = (float)(work->kept_step[i] * inverse);
        float *further = is_gated ? write_gate_features(work, lane) : x + model->kept_count;
        further[0] = (float)(log(norm) * (is_gated ? LOG_NORM_GAIN : 1));
        write_parameters(work, lane, further + 1);
    }
    const int output = run_perceptron(&model->step, lanes, count);
    if (is_gated) {
        apply_gated_layers(model, lanes, count, output);
        apply_layer(model->gated + (ptrdiff_t)2 * model->gated_count, lanes, count, BYPASS, output);
    }
    for (int k = 0; k < count; k++) {
        const double length = lanes[k]->alpha * model->gamma * smaller(lanes[k]->norm, model->clip);
        add_to_z(work, lanes[k], lanes[k]->floats[output], length);
    }
}

/* Leave the stored factor's step, divided by its length, in the bypass, and write the gates' features. */
static void precondition(const Work *work, Lane *lane) {
    const lisco_model *model = work->model;
    const lisco_stored_factor *factor = lane->factor;
    const int first = work->first_lam, inequalities = model->kept_count - first;
    double *right = work->kkt.step, *step = work->kept_step;
    float *features = lane->floats[FEATURES], *x = lane->floats[BYPASS];
    for (int k = 0; k < first; k++) right[k] = -lane->r[k];
    clear(right + first, work->ng);
    for (int i = 0; i < inequalities; i++) {
        const int k = model->kept[first + i];
        const double released = factor->on_lam[i] * lane->z[k], held = -factor->on_g[i] * lane->conditions[k];
        right[k] = smaller(released, held);
        features[i] = (float)((held < released) - factor->activity[i]);
    }
    substitute(&model->reduced, factor->factor, right, work->kkt.scratch);
    take_kept(work, right, step);
    lane->factor_length = sqrt(dot(step, step, model->kept_count)) + NOT_ZERO;
    const double inverse = 1 / lane->factor_length;
    for (int i = 0; i < model->kept_count; i++) x[i] = (float)(step[i] * inverse);
    if (model->gated_count) {
        float *offset = features + inequalities + 1;
        features[inequalities] = (float)(LOG_NORM_GAIN * log(lane->factor_length));
        write_parameters(work, lane, offset);
        for (int i = 0; i < work->problem->np; i++) offset[i] = (float)(offset[i] - factor->center[i]);
    }
}

/* Add alpha gamma times the corrected step of its stored factor to z of each lane. */
static void take_factor_step(const Work *work, Lane *const *lanes, int count) {
    const lisco_model *model = work->model;
    for (int k = 0; k < count; k++) precondition(work, lanes[k]);
    if (model->gated_count) apply_gated_layers(model, lanes, count, run_perceptron(&model->step, lanes, count));
    for (int k = 0; k < count; k++)
        add_to_z(work, lanes[k], lanes[k]->floats[BYPASS], lanes[k]->alpha * model->gamma * lanes[k]->factor_length);
}
