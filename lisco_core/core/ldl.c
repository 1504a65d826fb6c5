/* Factorisation of a sparse symmetric matrix whose structure never changes, as (D + L) D^-1 (D + L)^T.
 *
 * There is no pivoting, so codegen/elimination.py plans it once. The caller keeps the diagonal away from zero. An
 * unknown whose diagonal is infinite stays zero, and has no effect on the others.
 *
 * A factor is one array: the inverse of D, the sparse columns of L, and its tiles. The sparse columns come first, in
 * runs of equal length that do not wait for each other. So there is nothing for the processor to mispredict.
 */

/* The doubles that factorising and substituting work in. */
static int ldl_scratch(const lisco_ldl *ldl) { return TILE_SIDE * ldl->panel_count; }

static void assemble(const lisco_ldl *ldl, const double *entries, const double *added, double *restrict factor) {
    const int32_t *pair = ldl->sources, *unknown = ldl->unknown;
    clear(factor, ldl->size);
    UNROLL
    for (int i = 0; i < ldl->source_count; i++, pair += 2) {
        factor[pair[1]] = entries[pair[0]];
        STAY_SCALAR();
    }
    for (int k = 0; k < ldl->sparse_count; k++) {
        factor[k] += added[*unknown++];
        STAY_SCALAR();
    }
    for (int panel = 0; panel < ldl->panel_count; panel++) {
        double *diagonal = tile_at(ldl, factor, ldl->panel_start[panel]);
        for (int k = 0; k < TILE_SIZE; k += TILE_SIDE + 1, unknown++)
            diagonal[k] += *unknown < 0 ? -1 : added[*unknown];
    }
}

INLINE void eliminate_run(int length, const lisco_ldl *ldl, const lisco_run *run, double *factor) {
    const double *column = factor + ldl->pivot_count + run->entry;
    const int32_t *target = ldl->targets + run->target;
    for (int k = run->column; k < run[1].column; k++, column += length) {
        const double inverse = factor[k] = 1 / factor[k];
        double held[UNROLLED_LENGTH];
        const double *x = length <= UNROLLED_LENGTH ? held : column;
        for (int i = 0; length <= UNROLLED_LENGTH && i < length; i++) held[i] = column[i];
        UNROLL
        for (int j = 0; j < length; j++) {
            const double weight = x[j] * inverse;
            UNROLL
            for (int i = j; i < length; i++, target++) factor[*target] = mul_add(-x[i], weight, factor[*target]);
        }
    }
}

/* Of the matrix with these entries in its lower triangle, and `added` on its diagonal.
 * Returns how many pivots are positive, or -1 if one is unusable. */
static int factorise(const lisco_ldl *ldl, const double *entries, const double *added, double *factor,
                     double *scratch) {
    const lisco_factorise_code code = *ldl->factorise;
    if (code) {
        code(entries, added, factor);
    } else {
        assemble(ldl, entries, added, factor);
        for (const lisco_run *run = ldl->runs; run < ldl->runs + ldl->run_count; run++)
            BY_LENGTH(run->length, eliminate_run, ldl, run, factor)
        factorise_tiles(ldl, factor, scratch);
    }
    int64_t positive = 0, usable = 0;
    for (int k = 0; k < ldl->pivot_count; k++) {
        positive += factor[k] > 0;
        usable += fabs(factor[k]) < HUGE_VAL;
    }
    return usable == ldl->pivot_count ? (int)positive : -1;
}

/* Take the run's unknowns out of the equations below them. */
INLINE void forward_run(int length, const lisco_ldl *ldl, const lisco_run *run, const double *factor, double *b) {
    const double *column = factor + ldl->pivot_count + run->entry;
    const int32_t *row = ldl->row + run->entry;
    for (int k = run->column; k < run[1].column; k++, column += length, row += length) {
        const double known = b[ldl->unknown[k]] *= factor[k];
        UNROLL
        for (int i = 0; i < length; i++) b[row[i]] = mul_add(-column[i], known, b[row[i]]);
    }
}

/* Find the run's unknowns from those below them. */
INLINE void backward_run(int length, const lisco_ldl *ldl, const lisco_run *run, const double *factor, double *b) {
    const double *column = factor + ldl->pivot_count + run->entry;
    const int32_t *row = ldl->row + run->entry;
    for (int k = run->column; length && k < run[1].column; k++, column += length, row += length) {
        double total = column[length - 1] * b[row[length - 1]];
        UNROLL
        for (int i = length - 2; i >= 0; i--) total = mul_add(column[i], b[row[i]], total);
        b[ldl->unknown[k]] = mul_add(-factor[k], total, b[ldl->unknown[k]]);
    }
}

/* Overwrite b, which is zero for the unknowns that stay so, with the system's solution. */
static void substitute(const lisco_ldl *ldl, const double *factor, double *b, double *scratch) {
    const lisco_substitute_code code = *ldl->substitute;
    if (code) {
        code(factor, b);
        return;
    }
    for (int k = 0; k < ldl->run_count; k++) BY_LENGTH(ldl->runs[k].length, forward_run, ldl, ldl->runs + k, factor, b)
    substitute_tiles(ldl, factor, b, scratch);
    for (int k = ldl->run_count - 1; k >= 0; k--)
        BY_LENGTH(ldl->runs[k].length, backward_run, ldl, ldl->runs + k, factor, b)
}
