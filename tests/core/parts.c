/* Gives the tests the functions and the layouts that the core keeps to itself. */
#define LISCO_API static
#include "lisco.c"

void block_product(const lisco_block *block, double *z, double *result) {
    Lane lane = {.z = z, .conditions = result}, *lanes[] = {&lane};
    add_dense_block(block, lanes, 1);
}

void layer_product(const lisco_layer *layer, float *x, float *y, int16_t *rounded) {
    Lane lane = {.floats = {x, y}, .rounded = rounded}, *lanes[] = {&lane};
    apply_layer(layer, lanes, 1, 0, 1);
}

void gelu(float *x, int count) { apply_gelu(x, count); }

double logs(const double *x, int count) { return sum_of_logs(x, count); }

size_t size_of(int k) {
    const size_t sizes[] = {sizeof(lisco_problem), sizeof(lisco_model), sizeof(lisco_plan), sizeof(lisco_stage)};
    return sizes[k];
}
