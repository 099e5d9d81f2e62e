/* The kinetic energy on stacks of whole fields (nx, ny, nz), one field at a time so that it stays in the cache.

   With a `reach`, an axis has that many weights of a stencil after its centre's. Without, it has the two halves
   of its matrix, but a short z has the matrix itself. An axis that is left out has a null pointer. */

typedef struct {
    long nx, ny, nz, reach;
    const REAL *x, *y, *z;
} NAME(Kinetic);
#define KINETIC NAME(Kinetic)

/* `padded` is the plane with MOST_REACH zeros after each row and before the first. `zeros` is one row of them. */
INLINE void NAME(stencil_plane)(const int reach, const KINETIC *t, long i, const REAL *in, const REAL *v, REAL *out,
                                const REAL *padded, const REAL *zeros)
{
    const long nz = t->nz, plane = t->ny * nz;
    const int has_x = t->x != 0, has_y = t->y != 0, has_z = t->z != 0;
    REAL wx[MOST_REACH + 1], wy[MOST_REACH + 1], wz[MOST_REACH + 1];
    for (int m = 0; m <= reach; m++) wx[m] = has_x ? t->x[m] : 0, wy[m] = has_y ? t->y[m] : 0, wz[m] = has_z ? t->z[m] : 0;
    const REAL centre = wx[0] + wy[0] + wz[0];
    for (long j = 0; j < t->ny; j++) {
        const long start = i * plane + j * nz;
        const REAL *row = in + start, *line = padded + MOST_REACH + j * (nz + MOST_REACH), *near[4][MOST_REACH + 1];
        UNROLL for (int m = 1; m <= reach; m++) {
            near[0][m] = i >= m ? row - m * plane : zeros, near[1][m] = i + m < t->nx ? row + m * plane : zeros;
            near[2][m] = j >= m ? row - m * nz : zeros, near[3][m] = j + m < t->ny ? row + m * nz : zeros;
        }
        /* Several vectors at a time share the loads of the weights and of the rows' addresses. */
#define RUN(count) { \
            const long k = MIN(first, nz - count * LANES); \
            VECTOR sums[count]; \
            UNROLL for (int u = 0; u < count; u++) sums[u] = (VECTOR){0}; \
            UNROLL for (int m = reach; m; m--) { \
                if (has_x) PAIRS(count, wx[m], near[0][m] + k, near[1][m] + k); \
                if (has_y) PAIRS(count, wy[m], near[2][m] + k, near[3][m] + k); \
                if (has_z) PAIRS(count, wz[m], line + k - m, line + k + m); \
            } \
            UNROLL for (long u = 0, at = k; u < count; u++, at += LANES) \
                AT(out + start + at) = sums[u] + (v ? centre + AT(v + start + at) : centre + (VECTOR){0}) * AT(row + at); \
            first += count * LANES; \
        }
#define PAIRS(count, weight, a, b) \
    UNROLL for (int u = 0; u < count; u++) sums[u] += weight * (AT(a + u * LANES) + AT(b + u * LANES))
        long first = 0;
        while (nz >= 4 * LANES && nz - first > 2 * LANES) RUN(4)
        while (nz >= 2 * LANES && nz - first > LANES) RUN(2)
        while (first < nz) RUN(1)
    }
}

/* out = (T + v) in, for one field. `spare` starts as zeros, with room for a padded plane and a row. */
static void NAME(apply_one)(const KINETIC *t, const REAL *in, const REAL *v, REAL *out, REAL *spare)
{
    const long nz = t->nz, plane = t->ny * nz;
    for (long i = 0; i < t->nx; i++) {
        const REAL *from = in + i * plane;
        REAL *to = out + i * plane;
        if (!t->reach) {
            for (long k = 0; k < plane; k++) to[k] = v ? v[i * plane + k] * from[k] : 0;
            if (t->z && nz >= 2 * LANES) NAME(add_folded_lines)(t->z, nz, from, t->ny, to);
            if (t->z && nz < 2 * LANES) NAME(product)(from, t->ny, nz, t->z, nz, to, nz, 0, 1);
            if (t->y) NAME(add_folded)(t->y, t->ny, from, nz, to);
            continue;
        }
        for (long j = 0; t->z && j < t->ny; j++)
            for (long first = 0; first < nz; first += LANES) {
                const long k = MIN(first, nz - LANES);
                AT(spare + nz + MOST_REACH + j * (nz + MOST_REACH) + k) = AT(from + j * nz + k);
            }
#define WITH_REACH(reach) case reach: NAME(stencil_plane)(reach, t, i, in, v, out, spare + nz, spare); break;
        switch (t->reach) { WITH_REACH(1) WITH_REACH(2) WITH_REACH(3) WITH_REACH(4) WITH_REACH(5) WITH_REACH(6) }
    }
    if (!t->reach && t->x) NAME(add_folded)(t->x, t->nx, in, plane, out);
}

void NAME(apply)(const KINETIC *t, const REAL *in, const REAL *v, REAL *out, REAL *spare, long count)
{
    FLUSH_BEGIN;
    const long size = t->nx * t->ny * t->nz;
    for (long f = 0; f < count; f++) NAME(apply_one)(t, in + f * size, v, out + f * size, spare);
    FLUSH_END;
}

/* total += sum over f of weights[f] parts[f] T (parts[f] v). `work` has room for two fields. */
void NAME(hop)(const KINETIC *t, const REAL *restrict parts, const REAL *weights, const REAL *restrict v,
               REAL *restrict total, REAL *restrict work, REAL *spare, long count)
{
    FLUSH_BEGIN;
    const long size = t->nx * t->ny * t->nz;
    for (long f = 0; f < count; f++, parts += size) {
        for (long k = 0; k < size; k++) work[k] = parts[k] * v[k];
        NAME(apply_one)(t, work, 0, work + size, spare);
        for (long k = 0; k < size; k++) total[k] += weights[f] * parts[k] * work[size + k];
    }
    FLUSH_END;
}
