/* The dense part of a factor: panels of four columns, which hold those tiles of four rows that are not zero.
 *
 * A tile lies by columns, and a panel's first tile is on the diagonal. That one alone is divided by D.
 */

enum { TILE_SIDE = 4, TILE_SIZE = TILE_SIDE * TILE_SIDE };

#define tile_at(ldl, factor, tile) ((factor) + (ldl)->first_tile + (ptrdiff_t)TILE_SIZE * (tile))

#if VEC_WIDTH == 8
/* Take what an earlier panel contributes off the present one, whose tile in each row `present` has.
 * A vector is two columns of a tile, and all weights stay in registers. */
INLINE void update_panel(const lisco_ldl *ldl, double *factor, int earlier, int tile, double *const *present) {
    const double *inverse = factor + ldl->sparse_count + (ptrdiff_t)TILE_SIDE * earlier,
                 *source = tile_at(ldl, factor, tile);
    const int32_t *row = ldl->tile_row + tile, *end = ldl->tile_row + ldl->panel_start[earlier + 1];
    Vec weights[TILE_SIDE][2];
    for (int k = 0; k < TILE_SIDE; k++)
        for (int half = 0; half < 2; half++)
            weights[k][half] = spread_half(quad_times(quad_load(source + TILE_SIDE * k), inverse[k]), half);
    do {
        double *target = present[*row];
        Vec sums[] = {vec_load(target), vec_load(target + VEC_WIDTH)};
        for (int k = 0; k < TILE_SIDE; k++)
            for (int half = 0; half < 2; half++)
                sums[half] = vec_mul_add(-load_twice(source + TILE_SIDE * k), weights[k][half], sums[half]);
        vec_store(target, sums[0]);
        vec_store(target + VEC_WIDTH, sums[1]);
        source += TILE_SIZE;
    } while (++row < end);
}
#else
/* From each target, take its source times the transposed weights. Two share their reading of the weights. */
INLINE void update_tiles(int count, double *const *targets, const double *sources, const double *weights) {
    Quad sums[2][TILE_SIDE];
    for (int t = 0; t < count; t++)
        for (int c = 0; c < TILE_SIDE; c++) sums[t][c] = quad_load(targets[t] + TILE_SIDE * c);
    for (int k = 0; k < TILE_SIDE; k++)
        for (int c = 0; c < TILE_SIDE; c++)
            for (int t = 0; t < count; t++)
                sums[t][c] = quad_less(sums[t][c], weights[TILE_SIDE * k + c],
                                       quad_load(sources + TILE_SIZE * t + TILE_SIDE * k));
    for (int t = 0; t < count; t++)
        for (int c = 0; c < TILE_SIDE; c++) quad_store(targets[t] + TILE_SIDE * c, sums[t][c]);
}

/* The same with narrower vectors, and the weights in memory. */
INLINE void update_panel(const lisco_ldl *ldl, double *factor, int earlier, int tile, double *const *present) {
    double weights[TILE_SIZE];
    const double *inverse = factor + ldl->sparse_count + (ptrdiff_t)TILE_SIDE * earlier;
    const int end = ldl->panel_start[earlier + 1];
    for (int k = 0; k < TILE_SIDE; k++)
        quad_store(weights + TILE_SIDE * k,
                   quad_times(quad_load(tile_at(ldl, factor, tile) + TILE_SIDE * k), inverse[k]));
    FORGET_MEMORY();
    for (; tile + 1 < end; tile += 2) {
        double *const targets[] = {present[ldl->tile_row[tile]], present[ldl->tile_row[tile + 1]]};
        update_tiles(2, targets, tile_at(ldl, factor, tile), weights);
    }
    if (tile < end) update_tiles(1, present + ldl->tile_row[tile], tile_at(ldl, factor, tile), weights);
}
#endif

/* Eliminate the panel's own columns, from its diagonal tile up to the tile at `end`. */
INLINE void finish_panel(double *diagonal, const double *end, double *inverse) {
    double x[TILE_SIDE][TILE_SIDE], weights[TILE_SIDE][TILE_SIDE];
    for (int c = 0; c < TILE_SIDE; c++)
        for (int i = c; i < TILE_SIDE; i++) x[c][i] = diagonal[TILE_SIDE * c + i];
    UNROLL
    for (int k = 0; k < TILE_SIDE; k++) {
        const double reciprocal = inverse[k] = 1 / x[k][k];
        for (int c = k + 1; c < TILE_SIDE; c++) {
            diagonal[TILE_SIDE * k + c] = weights[k][c] = x[k][c] * reciprocal;
            for (int i = c; i < TILE_SIDE; i++) x[c][i] = mul_add(-x[k][i], weights[k][c], x[c][i]);
        }
    }
    for (double *tile = diagonal + TILE_SIZE; tile < end; tile += TILE_SIZE) {
        Quad columns[TILE_SIDE] = {quad_load(tile)};
        for (int c = 1; c < TILE_SIDE; c++) {
            columns[c] = quad_load(tile + TILE_SIDE * c);
            for (int k = 0; k < c; k++) columns[c] = quad_less(columns[c], weights[k][c], columns[k]);
            quad_store(tile + TILE_SIDE * c, columns[c]);
        }
    }
}

static void factorise_tiles(const lisco_ldl *given, double *factor, void *scratch) {
    const lisco_ldl own = *given, *ldl = &own; /* which no store can change */
    double **present = (double **)scratch;
    for (int panel = 0; panel < ldl->panel_count; panel++) {
        const int first = ldl->panel_start[panel], end = ldl->panel_start[panel + 1];
        for (int tile = first; tile < end; tile++) {
            present[ldl->tile_row[tile]] = tile_at(ldl, factor, tile);
            STAY_SCALAR();
        }
        for (ptrdiff_t u = ldl->update_start[panel]; u < ldl->update_start[panel + 1]; u++)
            update_panel(ldl, factor, ldl->updates[2 * u], ldl->updates[2 * u + 1], present);
        finish_panel(tile_at(ldl, factor, first), tile_at(ldl, factor, end),
                     factor + ldl->sparse_count + (ptrdiff_t)TILE_SIDE * panel);
    }
}

INLINE void forward_panel(const lisco_ldl *ldl, const double *factor, ptrdiff_t panel, double *x) {
    const double *diagonal = tile_at(ldl, factor, ldl->panel_start[panel]),
                 *inverse = factor + ldl->sparse_count + TILE_SIDE * panel;
    double *own = x + TILE_SIDE * panel, rest[TILE_SIDE], known[TILE_SIDE];
    for (int c = 0; c < TILE_SIDE; c++) {
        rest[c] = own[c];
        for (int k = 0; k < c; k++) rest[c] = mul_add(-diagonal[TILE_SIDE * k + c], rest[k], rest[c]);
        own[c] = known[c] = rest[c] * inverse[c];
    }
    for (int tile = ldl->panel_start[panel] + 1; tile < ldl->panel_start[panel + 1]; tile++) {
        double *below = x + (ptrdiff_t)TILE_SIDE * ldl->tile_row[tile];
        Quad total = quad_load(below);
        for (int c = 0; c < TILE_SIDE; c++)
            total = quad_less(total, known[c], quad_load(tile_at(ldl, factor, tile) + TILE_SIDE * c));
        quad_store(below, total);
    }
}

INLINE void backward_panel(const lisco_ldl *ldl, const double *factor, ptrdiff_t panel, double *x) {
    const double *diagonal = tile_at(ldl, factor, ldl->panel_start[panel]),
                 *inverse = factor + ldl->sparse_count + TILE_SIDE * panel;
    double *own = x + TILE_SIDE * panel, found[TILE_SIDE];
    Quad products[TILE_SIDE] = {0};
    for (int tile = ldl->panel_start[panel + 1] - 1; tile > ldl->panel_start[panel]; tile--) {
        const Quad below = quad_load(x + (ptrdiff_t)TILE_SIDE * ldl->tile_row[tile]);
        for (int c = 0; c < TILE_SIDE; c++)
            products[c] = quad_mul_add(quad_load(tile_at(ldl, factor, tile) + TILE_SIDE * c), below, products[c]);
    }
    const Quad totals = quad_sums(products);
    for (int c = TILE_SIDE - 1; c >= 0; c--) {
        found[c] = mul_add(-inverse[c], quad_lane(totals, c), own[c]);
        for (int i = TILE_SIDE - 1; i > c; i--) found[c] = mul_add(-diagonal[TILE_SIDE * c + i], found[i], found[c]);
    }
    quad_store(own, quad_of(found[0], found[1], found[2], found[3]));
}

/* Solve for the panels' unknowns, once the sparse columns' are out of their equations. */
static void substitute_tiles(const lisco_ldl *ldl, const double *factor, double *b, double *restrict x) {
    const int32_t *unknown = ldl->unknown + ldl->sparse_count;
    for (int k = 0; k < TILE_SIDE * ldl->panel_count; k++) x[k] = unknown[k] < 0 ? 0 : b[unknown[k]];
    for (int panel = 0; panel < ldl->panel_count; panel++) forward_panel(ldl, factor, panel, x);
    for (int panel = ldl->panel_count - 1; panel >= 0; panel--) backward_panel(ldl, factor, panel, x);
    for (int k = 0; k < TILE_SIDE * ldl->panel_count; k++)
        if (unknown[k] >= 0) b[unknown[k]] = x[k];
}
