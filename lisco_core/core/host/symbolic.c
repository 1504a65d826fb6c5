/* The structure of a factor, from the upper triangle of its matrix by columns.
 *
 * Row k of L is what the elimination tree reaches from the entries in column k. This writes where each row starts, and
 * the first `room` of their columns. It returns the number of entries, and stops early once that is past `limit`.
 */
LISCO_API int32_t lisco_rows_of_factor(int32_t size, const int32_t *start, const int32_t *above, int32_t limit,
                                       int32_t *parent, int32_t *seen, int32_t *row_start, int32_t *columns,
                                       int32_t room) {
    int32_t count = 0;
    for (int32_t k = 0; k < size && count <= limit; k++) {
        parent[k] = -1;
        seen[k] = k;
        for (int32_t q = start[k]; q < start[k + 1]; q++)
            for (int32_t j = above[q]; seen[j] != k; j = parent[j]) {
                seen[j] = k;
                if (count < room) columns[count] = j;
                if (parent[j] < 0) parent[j] = k;
                count++;
            }
        row_start[k + 1] = count;
    }
    return count;
}
