/* The pieces of Strang's splitting, for orbitals (count, 2, nx, ny, nz). A line along z must fill a vector. */

/* For each axis a symmetric complex matrix (2, length, length), which is zero beyond `band` of its diagonal. */
typedef struct {
    long length[3], band[3];
    const REAL *matrix[3];
} NAME(Flight);
#define FLIGHT_ROWS 4

/* A complex matrix, whose imaginary part lies `part` further on. */
typedef struct {
    REAL *first;
    long stride, part;
} NAME(Plane);
#define PLANE NAME(Plane)

/* Up to FLIGHT_ROWS rows and one vector of columns of a b, summed from `low` to `high`. */
INLINE void NAME(complex_tile)(PLANE a, PLANE b, PLANE out, long rows, long column, long low, long high)
{
    VECTOR real[FLIGHT_ROWS] = {{0}}, imaginary[FLIGHT_ROWS] = {{0}};
    const REAL *row[FLIGHT_ROWS];
    UNROLL for (int r = 0; r < FLIGHT_ROWS; r++) row[r] = a.first + MIN(r, rows - 1) * a.stride;
    for (long j = low; j < high; j++) {
        const VECTOR p = AT(b.first + j * b.stride + column), q = AT(b.first + b.part + j * b.stride + column);
        UNROLL for (int r = 0; r < FLIGHT_ROWS; r++) {
            real[r] += row[r][j] * p, imaginary[r] += row[r][j] * q;
            real[r] -= row[r][a.part + j] * q, imaginary[r] += row[r][a.part + j] * p;
        }
    }
    UNROLL for (int r = 0; r < FLIGHT_ROWS; r++)
        if (r < rows) {
            AT(out.first + r * out.stride + column) = real[r];
            AT(out.first + out.part + r * out.stride + column) = imaginary[r];
        }
}

/* The rows of an axis's matrix from `first` on, times x. Returns how many they are. */
static long NAME(across_rows)(const NAME(Flight) *flight, int axis, long first, PLANE x, PLANE out)
{
    const long length = flight->length[axis], band = flight->band[axis], rows = MIN(FLIGHT_ROWS, length - first);
    const PLANE matrix = {(REAL *)flight->matrix[axis] + first * length, length, length * length};
    for (long k = 0; k < x.stride; k += LANES)
        NAME(complex_tile)(matrix, x, out, rows, MIN(k, x.stride - LANES), MAX(first - band, 0),
                           MIN(first + rows + band, length));
    return rows;
}

static void NAME(along_rows)(const NAME(Flight) *flight, long rows, PLANE x, PLANE out)
{
    const long length = flight->length[2], band = flight->band[2];
    const PLANE matrix = {(REAL *)flight->matrix[2], length, length * length};
    for (long k = 0; k < length; k += LANES) {
        const long column = MIN(k, length - LANES);
        NAME(complex_tile)(x, matrix, out, rows, column, MAX(column - band, 0), MIN(column + LANES + band, length));
    }
}

/* The product of the three matrices. A few planes pass through all of them while they are in the cache.
   `work` has room for 2 FLIGHT_ROWS planes and as many lines. */
void NAME(fly)(const NAME(Flight) *flight, REAL *x, REAL *out, REAL *work, long count)
{
    FLUSH_BEGIN;
    const long nx = flight->length[0], ny = flight->length[1], nz = flight->length[2], area = ny * nz, size = nx * area;
    const PLANE planes = {work, area, FLIGHT_ROWS * area}, lines = {work + 2 * planes.part, nz, FLIGHT_ROWS * nz};
    for (; count; count--, x += 2 * size, out += 2 * size)
        for (long i = 0; i < nx; i += FLIGHT_ROWS) {
            const long many = nx > 1 ? NAME(across_rows)(flight, 0, i, (PLANE){x, area, size}, planes) : 1;
            for (long p = 0; p < many; p++)
                for (long j = 0; j < ny; j += FLIGHT_ROWS) {
                    const PLANE plane = nx > 1 ? (PLANE){work + p * area, nz, planes.part} : (PLANE){x, nz, size};
                    const long rows = NAME(across_rows)(flight, 1, j, plane, lines);
                    NAME(along_rows)(flight, rows, lines, (PLANE){out + (i + p) * area + j * nz, nz, size});
                }
        }
    FLUSH_END;
}

/* x = (cosine + i sine) x - i angle c. */
void NAME(kick)(REAL *restrict x, const REAL *restrict cosine, const REAL *restrict sine, const REAL *restrict c,
                const REAL *restrict angle, long count, long size)
{
    FLUSH_BEGIN;
    for (; count; count--, x += 2 * size, c += 2 * size)
#pragma omp simd
        for (long k = 0; k < size; k++) {
            const REAL a = x[k], b = x[size + k];
            x[k] = cosine[k] * a - sine[k] * b + angle[k] * c[size + k];
            x[size + k] = sine[k] * a + cosine[k] * b - angle[k] * c[k];
        }
    FLUSH_END;
}

/* slope += sum f Im(x c), and then x = (cosine + i sine) x. */
void NAME(unkick)(REAL *restrict x, const REAL *restrict cosine, const REAL *restrict sine, const REAL *restrict c,
                  const REAL *occupations, REAL *restrict slope, long count, long size)
{
    FLUSH_BEGIN;
    for (; count; count--, x += 2 * size, c += 2 * size) {
        const REAL f = *occupations++;
#pragma omp simd
        for (long k = 0; k < size; k++) {
            const REAL a = x[k], b = x[size + k];
            slope[k] += f * (a * c[size + k] + b * c[k]);
            x[k] = cosine[k] * a - sine[k] * b, x[size + k] = sine[k] * a + cosine[k] * b;
        }
    }
    FLUSH_END;
}
