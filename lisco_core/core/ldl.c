/* Factorisation of a sparse symmetric matrix whose structure never changes, as (D + L) D^-1 (D + L)^T. */

enum { QUAD = 4, TILE_ROWS = 12, WIDEST_BLOCK = 128 };

typedef struct {
    double *lower;
    double *inverse;
    double *scratch;
    bool is_reduced;
} Factor;

static int factor_entries(const lisco_ldl *ldl) { return ldl->column_start[ldl->size] + TILE_ROWS; }
static int factor_scratch(const lisco_ldl *ldl) { return QUAD * (ldl->size + WIDEST_BLOCK); }

INLINE int tail(const lisco_ldl *ldl, int column, int count) { return ldl->column_start[column + 1] - count; }
INLINE int shared_rows(const lisco_ldl *ldl, int left, int right) {
    return right - left < QUAD ? 0 : ldl->column_start[right] - ldl->column_start[right - 1];
}
static const double ZEROS[4] = {0};

INLINE void update(const lisco_ldl *ldl, const Factor *f, int first, int last, int count, int left, int right) {
    double *y = f->scratch;
    const double *d = f->inverse, *a = f->lower + tail(ldl, first, count);
    const int32_t *row = ldl->row + tail(ldl, first, count);
    Quad wa = quad_load(ZEROS), wb = wa, wc = wa, we = wa;
    if (first == last) {
        for (int i = 0; i < count && row[i] < right; i++) wa = quad_with(wa, row[i] - left, a[i] * d[first]);
        for (int i = 0; i < count; i++) quad_store(y + 4 * row[i], quad_less(quad_load(y + 4 * row[i]), a[i], wa));
        return;
    }
    const int third = fewer(first + 2, last);
    const double *b = f->lower + tail(ldl, first + 1, count), *c = f->lower + tail(ldl, third, count), *e = f->lower + tail(ldl, last, count);
    const double on_a = d[first], on_b = d[first + 1], on_c = third > first + 1 ? d[third] : 0, on_e = last > third ? d[last] : 0;
    if (count >= QUAD && row[3] < right) {
        wa = quad_times(quad_load(a), on_a); wb = quad_times(quad_load(b), on_b);
        wc = quad_times(quad_load(c), on_c); we = quad_times(quad_load(e), on_e);
    } else for (int i = 0; i < count && row[i] < right; i++) {
        const int lane = row[i] - left;
        wa = quad_with(wa, lane, a[i] * on_a); wb = quad_with(wb, lane, b[i] * on_b);
        wc = quad_with(wc, lane, c[i] * on_c); we = quad_with(we, lane, e[i] * on_e);
    }
    for (int i = 0; i < count; i++)
        quad_store(y + 4 * row[i], quad_less(quad_less(quad_less(quad_less(quad_load(y + 4 * row[i]), a[i], wa), b[i], wb), c[i], wc), e[i], we));
}

static void update_by_block(const lisco_ldl *ldl, const Factor *f, int first, int last, int count, int left, int right) {
    const int32_t *ends = ldl->column_start + first + 1, *rows = ldl->row + ends[0] - count;
    const int columns = last - first + 1;
    double *weights = f->scratch + 4 * ldl->size, *y = f->scratch;
    for (int c = 0; c < columns; c++) {
        const double *a = f->lower + ends[c] - count;
        for (int i = 0; i < 4; i++) weights[4 * c + i] = 0;
        for (int i = 0; i < 4 && rows[i] < right; i++) weights[4 * c + rows[i] - left] = a[i] * f->inverse[first + c];
    }
    for (int top = 0; top < count; top += TILE_ROWS) {
        Quad s[TILE_ROWS];
        for (int i = 0; i < TILE_ROWS; i++) s[i] = quad_load(y + 4 * rows[fewer(top + i, count - 1)]);
        for (int g = 0; g < TILE_ROWS; g += 4) quad_transpose(s + g);
        for (int c = 0; c < columns; c++)
            for (int lane = 0; lane < 4; lane++)
                for (int g = 0; g < TILE_ROWS; g += 4)
                    s[g + lane] = quad_less(s[g + lane], weights[4 * c + lane], quad_load(f->lower + ends[c] - count + top + g));
        for (int g = 0; g < TILE_ROWS; g += 4) quad_transpose(s + g);
        for (int i = TILE_ROWS - 1; i >= 0; i--) quad_store(y + 4 * rows[fewer(top + i, count - 1)], s[i]);
    }
}

INLINE void finish(const lisco_ldl *ldl, const Factor *f, int left, int right) {
    double *y = f->scratch, *lower = f->lower, *d = f->inverse;
    const int32_t *row = ldl->row;
    const int shared = shared_rows(ldl, left, right);
    int start = 0, end = 0;
    for (int k = left; k < right; k++) {
        start = ldl->column_start[k]; end = tail(ldl, k, shared);
        d[k] = 1 / y[4 * k + k - left];
        quad_store(y + 4 * k, quad_load(ZEROS));
        for (int q = start; q < end; q++) lower[q] = y[4 * row[q] + k - left];
        for (int q = start; q < start + right - k - 1; q++) {
            const double weight = lower[q] * d[k];
            for (int r = q; r < end; r++) y[4 * row[r] + row[q] - left] = mul_add(-lower[r], weight, y[4 * row[r] + row[q] - left]);
        }
    }
    for (int q = start; q < end; q++) quad_store(y + 4 * row[q], quad_load(ZEROS));
    if (!shared) return;
    double *a = lower + tail(ldl, left, shared), *b = lower + tail(ldl, left + 1, shared), *c = lower + tail(ldl, left + 2, shared), *e = lower + tail(ldl, left + 3, shared);
    const double ab = a[-3] * d[left], ac = a[-2] * d[left], ae = a[-1] * d[left], bc = b[-2] * d[left + 1], be = b[-1] * d[left + 1], ce = c[-1] * d[left + 2];
    row += tail(ldl, left, shared);
    for (int i = 0; i < shared; i++) {
        double *at = y + 4 * row[i];
        const double la = at[0], lb = mul_add(-la, ab, at[1]), lc = mul_add(-lb, bc, mul_add(-la, ac, at[2]));
        e[i] = mul_add(-lc, ce, mul_add(-lb, be, mul_add(-la, ae, at[3])));
        a[i] = la; b[i] = lb; c[i] = lc;
        quad_store(at, quad_load(ZEROS));
    }
}

static void factorise_panels(const lisco_ldl *ldl, const Factor *f, const double *entries, const double *added) {
    for (const int32_t *panel = ldl->panels; panel < ldl->panels + 3 * ldl->panel_count; panel += 3) {
        const int left = panel[0], right = panel[3];
        for (int s = panel[2]; s < panel[5]; s++) f->scratch[ldl->sources[2 * s + 1]] = entries[ldl->sources[2 * s]];
        for (int k = left; k < right; k++) f->scratch[4 * k + k - left] += added[ldl->order[k]];
        for (const int32_t *u = ldl->updates + 3 * panel[1]; u < ldl->updates + 3 * panel[4]; u += 3) {
            if (u[1] - u[0] < QUAD) update(ldl, f, u[0], u[1], u[2], left, right);
            else update_by_block(ldl, f, u[0], u[1], u[2], left, right);
        }
        finish(ldl, f, left, right);
    }
}

static int factorise(const lisco_ldl *ldl, Factor *f, const double *entries, const double *added, bool is_reduced) {
    lisco_factorise_code code = ldl->factorise[0];
    f->is_reduced = is_reduced && *ldl->factorise_reduced && *ldl->substitute_reduced;
    if (f->is_reduced) { code = *ldl->factorise_reduced; clear(f->inverse, ldl->size); }
    if (code) code(f->lower, f->inverse, added, entries);
    else factorise_panels(ldl, f, entries, added);
    f->is_reduced = is_reduced;
    int64_t positive = 0, usable = 0;
    for (int k = 0; k < ldl->size; k++) { positive += f->inverse[k] > 0; usable += fabs(f->inverse[k]) < HUGE_VAL; }
    return usable == ldl->size ? (int)positive : -1;
}

static void substitute_with(const lisco_ldl *ldl, const double *lower, const double *inverse, bool is_reduced, double *x) {
    const lisco_substitute_code code = is_reduced && *ldl->substitute_reduced ? *ldl->substitute_reduced : *ldl->substitute;
    if (code) { code(lower, inverse, x); return; }
    const int32_t *order = ldl->order, *row = ldl->unknown;
    for (int k = 0; k < ldl->size; k++) {
        const double known = x[order[k]] *= inverse[k];
        for (int q = ldl->column_start[k]; q < ldl->column_start[k + 1]; q++) x[row[q]] = mul_add(-lower[q], known, x[row[q]]);
    }
    for (int k = ldl->size - 1; k >= 0; k--) {
        double total = 0;
        for (int q = ldl->column_start[k + 1] - 1; q >= ldl->column_start[k]; q--) total = mul_add(lower[q], x[row[q]], total);
        x[order[k]] = mul_add(-inverse[k], total, x[order[k]]);
    }
}
static void substitute(const lisco_ldl *ldl, const Factor *f, double *b) { substitute_with(ldl, f->lower, f->inverse, f->is_reduced, b); }
