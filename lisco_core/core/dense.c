/* Products with the dense blocks of linear terms, which are too small for BLAS to repay its call. */

enum {
    PANEL = 16,       /* rows of a block that lie side by side, so that a product reads memory once and in order */
    MIRRORED_ROWS = 4 /* a mirrored block lies by rows, up to a multiple of these, each up to whole cache lines */
};

/* y += the panel that begins at row `top` times x. It may add zeros to a few entries past the block's last row. */
static void add_panel(const lisco_block *block, int top, const double *x, double *y) {
    enum { VECTORS = PANEL / VEC_WIDTH };
    const double *entries = block->entries + (ptrdiff_t)top * block->columns;
    Vec even[VECTORS], odd[VECTORS]; /* summed apart, which hides the latency of the addition */
    for (int v = 0; v < VECTORS; v++) even[v] = odd[v] = vec_of(0);
    int k = 0;
    for (; k + 1 < block->columns; k += 2, entries += 2 * PANEL)
        for (int v = 0; v < VECTORS; v++) {
            even[v] = vec_mul_add(vec_of(x[k]), vec_load(entries + v * VEC_WIDTH), even[v]);
            odd[v] = vec_mul_add(vec_of(x[k + 1]), vec_load(entries + PANEL + v * VEC_WIDTH), odd[v]);
        }
    for (int v = 0; v < VECTORS; v++) {
        if (k < block->columns) even[v] = vec_mul_add(vec_of(x[k]), vec_load(entries + v * VEC_WIDTH), even[v]);
        vec_store(y + top + v * VEC_WIDTH, vec_load(y + top + v * VEC_WIDTH) + (even[v] + odd[v]));
    }
}

/* Add the products with a block and with its transpose, reading it once. */
static void add_both_ways(const lisco_block *block, const double *z, double *result) {
    const int columns = block->columns, stride = round_up(columns, 8);
    const double *x = z + block->left;
    double *into_columns = result + block->left;
    for (int top = 0; top < block->rows; top += MIRRORED_ROWS) {
        const double *rows = block->entries + (ptrdiff_t)top * stride;
        double y[MIRRORED_ROWS], totals[MIRRORED_ROWS];
        Vec sums[MIRRORED_ROWS];
        for (int i = 0; i < MIRRORED_ROWS; i++) {
            y[i] = top + i < block->rows ? z[block->top + top + i] : 0;
            sums[i] = vec_of(0);
        }
        int j = 0;
        for (; j + VEC_WIDTH <= columns; j += VEC_WIDTH) {
            Vec column = vec_load(into_columns + j);
            for (int i = 0; i < MIRRORED_ROWS; i++) {
                const Vec entries = vec_load(rows + i * stride + j);
                sums[i] = vec_mul_add(entries, vec_load(x + j), sums[i]);
                column = vec_mul_add(entries, vec_of(y[i]), column);
            }
            vec_store(into_columns + j, column);
        }
        for (int i = 0; i < MIRRORED_ROWS; i++) totals[i] = vec_sum(sums[i]);
        for (; j < columns; j++)
            for (int i = 0; i < MIRRORED_ROWS; i++) {
                totals[i] = mul_add(rows[i * stride + j], x[j], totals[i]);
                into_columns[j] = mul_add(rows[i * stride + j], y[i], into_columns[j]);
            }
        for (int i = 0; i < MIRRORED_ROWS; i++) result[block->top + top + i] += totals[i];
    }
}
