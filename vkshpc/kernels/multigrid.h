/* The parts of a multigrid cycle, and the whole of it for grids that one rank holds. */

/* For A = shift - div(faces grad) on a flat array with a margin, where faces[axis] lies between k and k + stride:
   out = x + step inverse (b - A x), or with a step of zero, b - A x. An axis that is left out has a stride of 0. */
void NAME(relax)(const REAL *restrict x, const REAL *restrict b, const REAL *restrict shift, const REAL *restrict faces,
                 const REAL *restrict inverse, REAL *restrict out, double step, long size, long sx, long sy, long sz)
{
    FLUSH_BEGIN;
    const REAL *fx = faces, *fy = faces + (sy ? size : 0), *fz = faces + (sz ? 2 * size : 0), factor = step;
#define FLOW(f, s) (f[k] * (x[k + s] - x[k]) + f[k - s] * (x[k - s] - x[k]))
#define RESIDUAL (b[k] - shift[k] * x[k] + FLOW(fx, sx) + FLOW(fy, sy) + FLOW(fz, sz))
    if (step != 0)
        for (long k = sx; k < size - sx; k++) out[k] = x[k] + factor * inverse[k] * RESIDUAL;
    else
        for (long k = sx; k < size - sx; k++) out[k] = RESIDUAL;
    FLUSH_END;
}

/* coarse[parents[k]] += fine[k]. */
void NAME(gather_sums)(const REAL *restrict fine, const int *restrict parents, REAL *restrict coarse, long size)
{
    for (long k = 0; k < size; k++) coarse[parents[k]] += fine[k];
}

/* fine[k] += coarse[parents[k]]. */
void NAME(spread_sums)(REAL *restrict fine, const int *restrict parents, const REAL *restrict coarse, long size)
{
    for (long k = 0; k < size; k++) fine[k] += coarse[parents[k]];
}

/* Each margin takes the values of the opposite end. */
static void NAME(wrap)(REAL *x, long size, const long *strides)
{
    for (long axis = 0, span = size; axis < 3 && strides[axis]; span = strides[axis++])
        for (REAL *line = x; line < x + size; line += span)
            for (long k = 0, s = strides[axis]; k < s; k++) {
                line[k] = line[span - 2 * s + k];
                line[span - s + k] = line[s + k];
            }
}

typedef struct {
    const REAL *shift, *faces, *inverse;
    const int *parents;
    long size, strides[3];
} NAME(Grid);

/* The cycle from `grid` on, where `coarser` grids follow. The last has `sites` sites, which its `parents` list, and
   the inverse `matrix`. `work` has room for three fields of each grid, and the solution is left in its second. */
void NAME(cycle)(const NAME(Grid) *grid, long coarser, const double *matrix, long sites, const REAL *b, REAL *work,
                 const double *steps, long sweeps, long periodic)
{
    const long size = grid->size, *s = grid->strides;
    REAL *x = work, *other = work + size, *below = other + size;
    if (!coarser) {
        memset(other, 0, size * sizeof(REAL));
        for (long j = 0; j < sites; j++) x[j] = b[grid->parents[j]];
        for (long i = 0; i < sites; i++) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (long j = 0; j < sites; j++) sum += matrix[i * sites + j] * x[j];
            other[grid->parents[i]] = sum;
        }
        return;
    }
    memset(other, 0, s[0] * sizeof(REAL));
    memset(other + size - s[0], 0, s[0] * sizeof(REAL));
    for (long k = 0; k < size; k++) x[k] = (REAL)steps[0] * grid->inverse[k] * b[k];
    /* The middle pass finds the residual, for the coarser grid. */
    for (long pass = 1; pass <= 2 * sweeps; pass++) {
        const double step = pass < sweeps ? steps[pass] : pass > sweeps ? steps[pass - sweeps - 1] : 0;
        if (periodic) NAME(wrap)(x, size, s);
        NAME(relax)(x, b, grid->shift, grid->faces, grid->inverse, other, step, size, s[0], s[1], s[2]);
        if (pass == sweeps) {
            const long fewer = grid[1].size;
            memset(below, 0, fewer * sizeof(REAL));
            NAME(gather_sums)(other, grid->parents, below, size);
            below[0] = 0;
            NAME(cycle)(grid + 1, coarser - 1, matrix, sites, below, below + fewer, steps, sweeps, periodic);
            NAME(spread_sums)(x, grid->parents, below + 2 * fewer, size);
        } else {
            REAL *done = other;
            other = x, x = done;
        }
    }
}
