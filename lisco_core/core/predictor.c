/* The starts that a model gives: its prediction, and the nearest stored answer. */

static void write_parameters(const Work *work, const Lane *lane, float *features) {
    const double *p = lane->z + work->nz, *center = work->model->p_center, *gain = work->model->p_gain;
    for (int i = 0; i < work->problem->np; i++) features[i] = (float)((p[i] - center[i]) * gain[i]);
}

/* Only multipliers of inequalities are ever left out of what the networks see, so the rest needs no indices. */
static void add_to_z(const Work *work, const Lane *lane, const float *step, double length) {
    const double *unit = work->model->z_unit;
    const int32_t *kept = work->model->kept;
    double *restrict z = lane->z;
    for (int k = 0; k < work->first_lam; k++) z[k] += length * unit[k] * step[k];
    for (int i = work->first_lam; i < work->model->kept_count; i++) z[kept[i]] += length * unit[kept[i]] * step[i];
}

static void take_kept(const Work *work, const double *whole, double *part) {
    copy(part, whole, work->first_lam);
    for (int i = work->first_lam; i < work->model->kept_count; i++) part[i] = whole[work->model->kept[i]];
}

/* Set z of each lane to the nominal point plus, if there is a predictor, its output. */
static void predict(const Work *work, Lane *const *lanes, int count) {
    const lisco_model *model = work->model;
    for (int k = 0; k < count; k++) copy(lanes[k]->z, model->nominal, work->nz);
    if (!model->predictor.depth) return;
    for (int k = 0; k < count; k++) {
        write_parameters(work, lanes[k], lanes[k]->floats[FEATURES]);
        write_parameters(work, lanes[k], lanes[k]->floats[BYPASS]);
    }
    const int output = run_perceptron(&model->predictor, lanes, count);
    add_layer(&model->linear_term, lanes, count, BYPASS, output);
    for (int k = 0; k < count; k++) {
        const double least = model->least_lam;
        double *lams = lanes[k]->z + work->first_lam;
        add_to_z(work, lanes[k], lanes[k]->floats[output], 1);
        for (int i = 0; i < work->ng; i++) lams[i] = larger(lams[i], least);
    }
}

/* Which of a lookup's points is nearest to the lane's parameters, after `skip` nearer ones. */
static int find_nearest(const Work *work, Lane *lane, const lisco_perceptron *lookup, int skip) {
    write_parameters(work, lane, lane->floats[FEATURES]);
    float *distances = lane->floats[run_perceptron(lookup, &lane, 1)];
    int best = 0;
    for (int k = 0; k <= skip; k++) {
        float least = HUGE_VALF;
        for (int i = 0; i < lookup->layers[0].outputs; i++)
            if (distances[i] < least) {
                best = i;
                least = distances[i];
            }
        distances[best] = HUGE_VALF;
    }
    return best;
}

/* Set z to a stored answer, or to the nominal point if there is none. */
static void recall(const Work *work, Lane *lane, int skip) {
    const lisco_model *model = work->model;
    copy(lane->z, model->nominal, work->nz);
    if (!model->answer_count) return;
    const ptrdiff_t chosen = find_nearest(work, lane, &model->answer_lookup, skip);
    add_to_z(work, lane, model->answers + chosen * model->kept_count, 1);
}
